package openflow

// Meter drops what exceeds a rate.
type Meter struct {
	ID          uint32
	Rate, Burst uint32 // kbit/s and kbit
	Other       bool   // it is some other kind of meter; never encoded
}

// MeterStats counts a meter's packets since it was added, or on some switches modified.
type MeterStats struct {
	ID             uint32
	Bytes, Dropped uint64 // Bytes includes Dropped
}

const (
	bandDrop = 1

	meterKbps  = 1
	meterBurst = 4
	meterStats = 8
	meterFlags = meterKbps | meterBurst | meterStats
)

// AddMeter adds a meter whose id is free.
func AddMeter(m Meter) Message { return meterMod(0, m) }

// ModifyMeter changes a meter. Open vSwitch also refills its bucket and zeroes its counters.
func ModifyMeter(m Meter) Message { return meterMod(1, m) }

// DeleteMeter deletes a meter and every flow that uses it.
func DeleteMeter(id uint32) Message {
	return Message{Type: TypeMeterMod, Body: writer{}.u16(2).u16(0).u32(id)}
}

func meterMod(command uint16, m Meter) Message {
	return Message{Type: TypeMeterMod, Body: writer{}.u16(command).u16(meterFlags).u32(m.ID).
		u16(bandDrop).u16(16).u32(m.Rate).u32(m.Burst).pad(4)}
}

// RequestMeters asks for all meters, for ParseMeters.
func RequestMeters() Message { return multipart(multipartMeterConfig, writer{}.u32(anything).pad(4)) }

// ParseMeters reads the entries of a meter configuration reply.
func ParseMeters(entries []byte) ([]Meter, error) {
	return parseList(entries, 0, func(r *reader) Meter {
		r.u16()
		flags, id := r.u16(), r.u32()
		if flags != meterFlags || len(r.b) != 16 || r.u16() != bandDrop {
			return Meter{ID: id, Other: true}
		}
		r.u16()
		return Meter{ID: id, Rate: r.u32(), Burst: r.u32()}
	})
}

// RequestMeterStats asks for the counters of all meters, for ParseMeterStats.
func RequestMeterStats() Message { return multipart(multipartMeter, writer{}.u32(anything).pad(4)) }

// ParseMeterStats reads the entries of a meter statistics reply.
func ParseMeterStats(entries []byte) ([]MeterStats, error) {
	return parseList(entries, 4, func(r *reader) MeterStats {
		s := MeterStats{ID: r.u32()}
		r.take(20)
		s.Bytes = r.u64()
		r.take(8)
		for r.more() {
			r.u64()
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
	if bands&(1<<bandDrop) == 0 || flags&meterFlags != meterFlags {
		return 0, r.err
	}
	const lastMeter = 0xffff0000
	return min(count, lastMeter), r.err
}
