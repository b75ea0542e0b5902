package lane

import "math"

// Wobble tells the ups and downs of bursty traffic from a change of its level. The zero value is ready.
type Wobble struct {
	last, step float64
	usual      float64 // the part of a step that the next takes back; a climb has none
}

// Follow takes the next rate.
func (w *Wobble) Follow(rate float64) {
	const samples = 8
	step, swing := rate-w.last, 0.0
	if step*w.step < 0 {
		swing = min(math.Abs(step), math.Abs(w.step))
	}
	w.last, w.step, w.usual = rate, step, w.usual+(swing-w.usual)/samples
}

// Reach returns how far from their mean the rates stray, but for a rare one.
func (w *Wobble) Reach() float64 { return 6 * w.usual }
