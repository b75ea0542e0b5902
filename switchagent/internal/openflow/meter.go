package openflow

// Meter drops what exceeds a rate.
type Meter struct {
	ID          uint32
	Rate, Burst uint32 // kbit/s and kbit
	Other       bool   // it is some other kind of meter; never encoded
}

// MeterStats counts a meter's bytes since it was added or, on some switches, last modified.
type MeterStats struct {
	ID             uint32
	Bytes, Dropped uint64 // Bytes includes Dropped
}

// CountsBytes reports whether the switch has these counters, which are optional.
func (s MeterStats) CountsBytes() bool { return s.Bytes != NoCounter && s.Dropped != NoCounter }

// NoCounter is what a switch reports for a counter that it does not have.
const NoCounter = 1<<64 - 1

const (
	meterAdd    = 0
	meterModify = 1
	meterDelete = 2

	bandDrop = 1
	bandSize = 16

	meterKbps  = 1
	meterBurst = 4
	meterStats = 8
	meterFlags = meterKbps | meterBurst | meterStats
)

// AddMeter adds a meter whose id is free.
func AddMeter(m Meter) Message { return meterMod(meterAdd, m) }

// ModifyMeter changes a meter. Open vSwitch also refills its bucket and zeroes its counters.
func ModifyMeter(m Meter) Message { return meterMod(meterModify, m) }

// DeleteMeter deletes a meter and every flow that uses it.
func DeleteMeter(id uint32) Message {
	return Message{Type: TypeMeterMod, Body: writer{}.u16(meterDelete).u16(0).u32(id)}
}

func meterMod(command uint16, m Meter) Message {
	w := writer{}.u16(command).u16(meterFlags).u32(m.ID)
	w = w.u16(bandDrop).u16(bandSize).u32(m.Rate).u32(m.Burst).pad(4)
	return Message{Type: TypeMeterMod, Body: w}
}

// RequestMeters asks for all meters, for ParseMeters.
func RequestMeters() Message { return multipart(multipartMeterConfig, writer{}.u32(allMeters).pad(4)) }

// ParseMeters reads the entries of a meter configuration reply.
func ParseMeters(entries []byte) ([]Meter, error) {
	return parseList(entries, 0, func(r *reader) Meter {
		r.skip(2) // length
		flags := r.u16()
		id := r.u32()
		if oneBand := len(r.b) == bandSize; flags != meterFlags || !oneBand {
			return Meter{ID: id, Other: true}
		}
		if band := r.u16(); band != bandDrop {
			return Meter{ID: id, Other: true}
		}
		r.skip(2) // the band's length
		return Meter{ID: id, Rate: r.u32(), Burst: r.u32()}
	})
}

// RequestMeterStats asks for the counters of all meters, for ParseMeterStats.
func RequestMeterStats() Message { return multipart(multipartMeter, writer{}.u32(allMeters).pad(4)) }

// ParseMeterStats reads the entries of a meter statistics reply.
func ParseMeterStats(entries []byte) ([]MeterStats, error) {
	const lengthAt = 4 // after the id
	return parseList(entries, lengthAt, func(r *reader) MeterStats {
		s := MeterStats{ID: r.u32()}
		r.skip(20) // length, padding, counts of flows and packets
		s.Bytes = r.u64()
		r.skip(8) // duration
		for r.more() {
			r.skip(8) // the band's packets
			s.Dropped += r.u64()
		}
		return s
	})
}

// RequestMeterFeatures asks what meters can do, for ParseMeterFeatures.
func RequestMeterFeatures() Message { return multipart(multipartMeterFeatures, nil) }

// ParseMeterFeatures returns how many meters of the kind Meter a switch can hold.
func ParseMeterFeatures(entries []byte) (uint32, error) {
	r := reader{b: entries}
	count, bands, flags := r.u32(), r.u32(), r.u32()
	// The band types are a bitmap, but ofsoftswitch13 gives the drop band's number. No band has bit 0, so that is unambiguous.
	if bands&(1<<bandDrop|bandDrop) == 0 || flags&meterFlags != meterFlags {
		return 0, r.err
	}
	const lastMeter = 0xffff0000 // higher ids are reserved
	return min(count, lastMeter), r.err
}
