package openflow

// TableFeatures is what one flow table can do and hold.
type TableFeatures struct {
	ID       uint8
	MaxFlows uint32
	// Metadata means that its flows can match and write any bits of the metadata.
	Metadata bool
	// PortMasks means that its flows can match blocks of TCP and UDP ports, which is an extension of Open vSwitch.
	PortMasks bool
}

// propertyMatch lists the fields that a table can match, each with the hasMask bit if it takes a mask.
const propertyMatch = 8

// RequestTableFeatures asks about all tables, for ParseTableFeatures. With no body, the request changes nothing.
func RequestTableFeatures() Message { return multipart(multipartTableFeatures, nil) }

// ParseTableFeatures reads the entries of a table features reply.
func ParseTableFeatures(entries []byte) ([]TableFeatures, error) {
	return parseList(entries, 0, func(r *reader) (t TableFeatures) {
		r.skip(2) // length
		t.ID = r.u8()
		r.skip(37) // padding, name
		matchable, writable := r.u64(), r.u64()
		r.skip(4) // configuration
		t.MaxFlows = r.u32()
		for r.more() {
			kind, size := r.u16(), int(r.u16())
			property := reader{b: r.take(size - tlvHeaderSize)}
			r.skip(min(padding(size), len(r.b))) // the last property may lack its padding
			if kind == propertyMatch {
				maskable := property.maskableFields()
				t.Metadata = maskable[fieldMetadata] && matchable == AllBits && writable == AllBits
				t.PortMasks = maskable[fieldTCPSource] && maskable[fieldUDPSource]
			}
		}
		return t
	})
}

// maskableFields reads a list of field headers, and returns the numbers of the standard fields that take a mask.
func (r *reader) maskableFields() map[uint8]bool {
	const classExperimenter = 0xffff
	maskable := map[uint8]bool{}
	for r.more() {
		class, tag := r.u16(), r.u8()
		r.skip(1) // the length of the field's value
		if class == classExperimenter {
			r.skip(4) // the experimenter
		}
		if class == classBasic && tag&hasMask != 0 {
			maskable[tag>>1] = true
		}
	}
	return maskable
}
