package lane

import (
	"cmp"
	"slices"
	"sort"
	"strings"
)

// Sample is the usage of one lane.
type Sample struct {
	ID
	Usage
}

// List has each active lane once, in the order of Compare. It is read-only.
// A controller goes through 200,000 lanes a second, for which maps are too slow.
type List []Sample

// Compare orders lanes by host, service and direction.
func Compare(a, b ID) int {
	switch {
	case a.Host != b.Host:
		return strings.Compare(a.Host, b.Host)
	case a.Service != b.Service:
		return strings.Compare(a.Service, b.Service)
	}
	return cmp.Compare(a.rank(), b.rank())
}

func (id ID) rank() int {
	rank := 4 * int(id.Direction)
	if id.InRack {
		rank += 2
	}
	if id.FromUnmanaged {
		rank++
	}
	return rank
}

// Sum makes a List in the place of samples, adding up those of one lane.
func Sum(samples []Sample) List {
	slices.SortFunc(samples, func(a, b Sample) int { return Compare(a.ID, b.ID) })
	list := samples[:0]
	for _, s := range samples {
		if last := len(list) - 1; last >= 0 && list[last].ID == s.ID {
			list[last].Usage = list[last].Add(s.Usage)
		} else {
			list = append(list, s)
		}
	}
	return list
}

// Get returns the zero Usage for a lane that is not listed.
func (l List) Get(id ID) Usage {
	if i, found := sort.Find(len(l), func(i int) int { return Compare(id, l[i].ID) }); found {
		return l[i].Usage
	}
	return Usage{}
}

// Of returns the lanes of a host.
func (l List) Of(host string) List {
	l = l[sort.Search(len(l), func(i int) bool { return l[i].Host >= host }):]
	end := 0
	for end < len(l) && l[end].Host == host {
		end++
	}
	return l[:end:end]
}
