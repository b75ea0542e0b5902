package site

import (
	"iter"

	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

const (
	// A link counts as full from this part of its line rate on. The lanes' rates are averages of different
	// ages, so those on a link that has just filled add up to a little less than it carries.
	fullFrom = 0.95
	// Its load must also be this multiple of what is handed out. At a high peak load, Parley fills a link itself.
	overCapacity = 1.03
	// climb is the multiple of its usage that a squeezed lane is given. From a tenth of a link, two rounds reach any guarantee.
	climb = 3
)

// relieveSqueezed raises the demand of services that are under their guarantee, or that come first by priority, while the rack's link is full.
//
// A limit that is loosely kept, as a switch meter's is, can leave a link full. A TCP flow then gets
// what is left over, and meets no limit of Parley's. It looks modest, is given what it uses, and
// creeps up for many seconds. A service that really is modest takes up to twice its usage from
// the others, but only while the link stays full.
//
// A host's own link is left out: its agent shares that by itself, and would not know of this.
func (d *demands) relieveSqueezed(view *policy.View) {
	for _, direction := range [...]policy.Direction{policy.TX, policy.RX} {
		if !d.isFull(direction) {
			continue
		}
		usage := d.usageByService(direction)
		owed := owedTo(usage, view, direction, d.capacity[direction])
		for i := range d.crossing(direction) {
			lane := &d.list[i]
			for service := lane.Service; service != nil; service = service.Parent {
				if used := usage[service]; 0 < used && used < owed[service] {
					lane.Rate = max(lane.Rate, d.usage[i].Scale(min(climb, float64(owed[service])/float64(used))))
				}
			}
		}
	}
}

// owedTo returns the rate up to which each service with some usage must not be squeezed.
//
// That is its guarantee, or its usage and half of what siblings of a lower priority use. It may really be modest,
// and if it took all of theirs, their flows would stall, start again with no limit, and fill the link anew.
func owedTo(usage map[*policy.Service]units.Rate, view *policy.View, direction policy.Direction, capacity units.Rate) map[*policy.Service]units.Rate {
	tiers := map[*policy.Service]map[int32]units.Rate{} // the usage by parent and priority
	for service, used := range usage {
		if tiers[service.Parent] == nil {
			tiers[service.Parent] = map[int32]units.Rate{}
		}
		tiers[service.Parent][view.Share(service, direction).Priority] += used
	}
	// Guarantees shrink in proportion when a link has failed.
	honored := min(float64(capacity)/float64(max(view.Guaranteed(direction), 1)), 1)
	owed := make(map[*policy.Service]units.Rate, len(usage))
	for service, used := range usage {
		share := view.Share(service, direction)
		var usedByLower units.Rate
		for priority, rate := range tiers[service.Parent] {
			if priority < share.Priority {
				usedByLower = usedByLower.Add(rate)
			}
		}
		owed[service] = max(share.Guarantee.Scale(honored), used.Add(usedByLower/2))
	}
	return owed
}

// crossing yields the indexes of the lanes that leave the rack, or that enter it.
func (d *demands) crossing(direction policy.Direction) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := range d.list {
			if d.list[i].Direction == direction && !d.list[i].InRack && !yield(i) {
				return
			}
		}
	}
}

func (d *demands) isFull(direction policy.Direction) bool {
	var load units.Rate
	for i := range d.crossing(direction) {
		load = load.Add(d.usage[i]).Add(d.dropped[i])
	}
	return load >= d.capacity[direction].Scale(max(fullFrom/d.of.PeakLoad, overCapacity))
}

// usageByService counts each lane for its service, and for all above that.
func (d *demands) usageByService(direction policy.Direction) map[*policy.Service]units.Rate {
	usage := map[*policy.Service]units.Rate{}
	for i := range d.crossing(direction) {
		for service := d.list[i].Service; service != nil; service = service.Parent {
			usage[service] = usage[service].Add(d.usage[i])
		}
	}
	return usage
}
