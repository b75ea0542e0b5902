package openflow

type writer []byte

func (w writer) u8(v uint8) writer   { return append(w, v) }
func (w writer) u16(v uint16) writer { return be.AppendUint16(w, v) }
func (w writer) u32(v uint32) writer { return be.AppendUint32(w, v) }
func (w writer) u64(v uint64) writer { return be.AppendUint64(w, v) }
func (w writer) pad(n int) writer    { return append(w, make([]byte, n)...) }

// padding returns what aligns size to 8 bytes.
func padding(size int) int { return -size & 7 }

// A reader gives zeros once it has run out, so that err needs one check, at the end.
type reader struct {
	b   []byte
	err error
}

func (r *reader) more() bool { return len(r.b) > 0 }

func (r *reader) take(n int) []byte {
	if n < 0 || n > len(r.b) {
		r.b, r.err = nil, ErrMalformed
		return nil
	}
	taken := r.b[:n]
	r.b = r.b[n:]
	return taken
}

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

// parseList reads entries that state their own length, in 16 bits at an offset.
func parseList[T any](b []byte, lengthAt int, parse func(*reader) T) ([]T, error) {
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
		entry, b = reader{b: b[:size]}, b[size:]
		if list == nil { // the others are likely of about this size
			list = make([]T, 0, 1+len(b)/max(size, 32))
		}
		list = append(list, parse(&entry))
		if entry.err != nil {
			return nil, entry.err
		}
	}
	return list, nil
}
