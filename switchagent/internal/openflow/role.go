package openflow

// Role is what a connection may do. A switch has one Master at most, and makes the former one a slave, which can only read.
type Role uint32

// The roles that can be asked for.
const (
	SameRole Role = iota
	Equal
	Master
)

// The refusals of a controller that another has replaced.
var (
	ErrStale = Error{11, 0}
	ErrSlave = Error{1, 10}
)

// RequestRole asks for a role, for ParseRole. A switch refuses Master for a generation before the last that it took.
func RequestRole(role Role, generation uint64) Message {
	return Message{Type: TypeRoleRequest, Body: writer{}.u32(uint32(role)).pad(4).u64(generation)}
}

// ParseRole returns the generation in a role reply.
func ParseRole(body []byte) (generation uint64, err error) {
	r := reader{b: body}
	r.take(8)
	return r.u64(), r.err
}
