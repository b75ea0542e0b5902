package site

import (
	"github.com/parley-sdn/parley/allocator"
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

// A sharedLink is a host's NIC or a rack's uplinks, with the lanes that may pass it.
type sharedLink struct {
	view     *policy.View
	capacity units.Rate
	peakLoad float64
	isRacks  bool // lanes within the rack do not pass it

	demands []allocator.Demand
	usage   []units.Rate
}

// relieveSqueezed raises the demand of services that are under their guarantee, if the link is full.
//
// A limit that is loosely kept, as a switch meter's is, can leave a link full. A TCP flow then gets
// what is left over, and meets no limit of Parley's. It looks modest, is given what it uses, and
// creeps up for many seconds. A service that really is modest costs the others little: it
// is given more only while the link stays full.
func (l sharedLink) relieveSqueezed() {
	for _, direction := range [...]policy.Direction{policy.TX, policy.RX} {
		if l.view.Guaranteed(direction) == 0 || !l.isFull(direction) {
			continue
		}
		usage := l.usageByService(direction)
		for i := range l.demands {
			d := &l.demands[i]
			if !l.passes(d, direction) {
				continue
			}
			for service := d.Service; service != nil; service = service.Parent {
				guarantee := l.view.Share(service, direction).Guarantee
				if used := usage[service]; 0 < used && used < guarantee {
					d.Rate = max(d.Rate, l.usage[i].Scale(min(climb, float64(guarantee)/float64(used))))
				}
			}
		}
	}
}

func (l sharedLink) passes(d *allocator.Demand, direction policy.Direction) bool {
	return d.Direction == direction && (!l.isRacks || !d.InRack)
}

func (l sharedLink) isFull(direction policy.Direction) bool {
	var load units.Rate
	for i := range l.demands {
		if l.passes(&l.demands[i], direction) {
			load = load.Add(l.usage[i])
		}
	}
	return load >= l.capacity.Scale(max(fullFrom/l.peakLoad, overCapacity))
}

// usageByService counts each lane for its service, and for all above that.
func (l sharedLink) usageByService(direction policy.Direction) map[*policy.Service]units.Rate {
	usage := map[*policy.Service]units.Rate{}
	for i := range l.demands {
		d := &l.demands[i]
		for service := d.Service; service != nil && l.passes(d, direction); service = service.Parent {
			usage[service] = usage[service].Add(l.usage[i])
		}
	}
	return usage
}
