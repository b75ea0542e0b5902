package openflow

// A writer appends big-endian fields to a message.
type writer []byte

func (w writer) u8(v uint8) writer   { return append(w, v) }
func (w writer) u16(v uint16) writer { return be.AppendUint16(w, v) }
func (w writer) u32(v uint32) writer { return be.AppendUint32(w, v) }
func (w writer) u64(v uint64) writer { return be.AppendUint64(w, v) }
func (w writer) pad(n int) writer    { return append(w, make([]byte, n)...) }

// tlvHeaderSize is the type and the length that start a match, an instruction or a hello element. The length includes them.
const tlvHeaderSize = 4

// padding returns how many bytes bring size to a multiple of 8.
func padding(size int) int { return -size & 7 }

// A reader takes big-endian fields from the front of b. It gives zeros once it has
// run out, so that err needs only one check, at the end.
type reader struct {
	b   []byte
	err error
}

func (r *reader) more() bool { return len(r.b) > 0 }

func (r *reader) take(n int) []byte {
	if n < 0 || n > len(r.b) {
		r.b = nil
		r.err = ErrMalformed
		return nil
	}
	taken := r.b[:n]
	r.b = r.b[n:]
	return taken
}

func (r *reader) skip(n int) { r.take(n) }

func (r *reader) number(size int) (v uint64) {
	for _, b := range r.take(size) {
		v = v<<8 | uint64(b)
	}
	return v
}

func (r *reader) u8() uint8   { return uint8(r.number(1)) }
func (r *reader) u16() uint16 { return uint16(r.number(2)) }
func (r *reader) u32() uint32 { return uint32(r.number(4)) }
func (r *reader) u64() uint64 { return r.number(8) }

// parseList reads entries that state their own length, in 16 bits at the offset lengthAt.
func parseList[T any](b []byte, lengthAt int, parse func(*reader) T) ([]T, error) {
	const leastGuess = 32 // bytes for an entry, so that a tiny first one cannot make the list huge
	var list []T
	var entry reader
	for len(b) > 0 {
		if len(b) < lengthAt+2 {
			return nil, ErrMalformed
		}
		size := int(be.Uint16(b[lengthAt:]))
		if size < lengthAt+2 || size > len(b) {
			return nil, ErrMalformed
		}
		entry = reader{b: b[:size]}
		b = b[size:]
		if list == nil { // the other entries are likely of about the same size
			list = make([]T, 0, 1+len(b)/max(size, leastGuess))
		}
		list = append(list, parse(&entry))
		if entry.err != nil {
			return nil, entry.err
		}
	}
	return list, nil
}
