package openflow

// Role is what a connection may do. A switch has one Master at most, and makes the former one a slave, which can only read.
type Role uint32

// The roles that can be asked for.
const (
	SameRole Role = iota // changes nothing, and so just reads the generation
	Equal                // may write, beside any other connection
	Master
)

// What a switch answers to a controller that another has replaced.
var (
	ErrStale = Error{Type: 11, Code: 0} // the generation of a role request is too old
	ErrSlave = Error{Type: 1, Code: 10} // a slave has asked for a change
)

// RequestRole asks for a role, for ParseRole. A switch refuses Master for a generation before the last that it took.
func RequestRole(role Role, generation uint64) Message {
	return Message{Type: TypeRoleRequest, Body: writer{}.u32(uint32(role)).pad(4).u64(generation)}
}

// ParseRole returns the generation in a role reply.
func ParseRole(body []byte) (generation uint64, err error) {
	r := reader{b: body}
	r.skip(8) // role, padding
	generation = r.u64()
	return generation, r.err
}
