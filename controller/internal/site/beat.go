package site

// Beats divide the period. Each rack has its periodic round on one of them, so
// that on a large site an urgent round never waits for all the others.
const Beats = 10

// racksPerBeat fill a beat before the next is used.
const racksPerBeat = 25

// Tick makes every rack that is owned due for a round.
func (s *Site) Tick() {
	for _, r := range s.owned {
		r.due = true
	}
	s.planner.allStale, s.news = true, true
}

// Beat makes the racks due whose beat has come, after one and up to another.
func (s *Site) Beat(last, now int64) {
	for beat := max(last, now-Beats) + 1; beat <= now; beat++ {
		for i, r := range s.owned {
			if int64(i/racksPerBeat%Beats) == beat%Beats {
				r.due = true
			}
		}
		if beat%Beats == 0 {
			s.planner.allStale, s.news = true, true
		}
	}
}

// NextBeat returns the first after a beat on which something is due.
func (s *Site) NextBeat(last int64) int64 {
	if next := last + 1; next%Beats*racksPerBeat < int64(len(s.owned)) {
		return next
	}
	return (last/Beats + 1) * Beats
}
