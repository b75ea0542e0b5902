package warning

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/internal/strict"
)

// OfJoined returns the warnings about joined hosts that the documents leave out, or deny something.
func OfJoined(s *joining.Site) []api.Warning {
	refused, denied := map[string]string{}, map[string]string{}
	for name := range s.Records {
		if err := s.LeftOut[name]; err != nil {
			if !errors.Is(err, joining.ErrListed) {
				refused[name] = err.Error()
			}
		} else if causes := s.Withheld(name); len(causes) > 0 {
			denied[name] = strings.Join(causes, "; ")
		}
	}
	return append(JoinRefused.AboutJoining(refused), JoinedInPart.AboutJoining(denied)...)
}

// AboutJoining returns warnings of this kind, given a cause for each of some hosts. Hosts with the same cause share
// a warning, and causes beyond the first few share the last, so that a thousand hosts do not bury the status.
func (k Kind) AboutJoining(causes map[string]string) (list []api.Warning) {
	const mostCauses = 8
	var inOrder, rest []string
	hosts := map[string][]string{}
	for _, name := range slices.Sorted(maps.Keys(causes)) {
		cause := causes[name]
		if hosts[cause] == nil && len(inOrder) == mostCauses {
			rest = append(rest, quoteIfInvalid(name))
			continue
		}
		if hosts[cause] == nil {
			inOrder = append(inOrder, cause)
		}
		hosts[cause] = append(hosts[cause], quoteIfInvalid(name))
	}
	lead := ""
	if k == JoinRefused {
		lead = "not joined: "
	}
	for _, cause := range inOrder {
		list = append(list, k.About("host "+strict.Abridge(hosts[cause]), lead+cause))
	}
	if len(rest) > 0 {
		list = append(list, k.About("host "+strict.Abridge(rest), lead+"each agent's log has the cause"))
	}
	return list
}

// quoteIfInvalid keeps a name that was refused, which may be any text, from passing for a part of the status.
func quoteIfInvalid(name string) string {
	if _, err := strict.Name(name); err != nil {
		return strconv.Quote(name)
	}
	return name
}
