package input

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// Demands reads a demand file. Its error is a document.Problems.
func Demands(p *policy.Policy, file document.File) ([]allocator.Demand, error) {
	var problems document.Problems
	var demands []allocator.Demand
	firstLine := map[allocator.Demand]int{} // by endpoint: the keys have no rate
	for _, r := range readTable(file, []string{"host", "service", "direction", "rate"}, &problems) {
		host, service, direction, rate := r.cells[0], r.cells[1], r.cells[2], r.cells[3]
		d, errs := parseEndpoint(p, host, service, direction)
		if len(errs) == 0 {
			if line, repeated := firstLine[d]; repeated {
				errs = append(errs, fmt.Errorf("this endpoint has a demand already, on line %d", line))
			} else {
				firstLine[d] = r.at.Line
			}
		}
		var err error
		d.Rate, err = parseRate(rate)
		if err != nil {
			errs = append(errs, err)
		}
		for _, err := range errs {
			problems.Add(r.at, "%v", err)
		}
		demands = append(demands, d)
	}
	if err := problems.Err(); err != nil {
		return nil, err
	}
	return demands, nil
}

// parseEndpoint returns a demand with no rate yet, and all that is wrong with its three names.
func parseEndpoint(p *policy.Policy, host, service, direction string) (d allocator.Demand, errs []error) {
	refuse := func(format string, args ...any) { errs = append(errs, fmt.Errorf(format, args...)) }
	d.Host = p.Topology.Host(host)
	if d.Host == nil {
		refuse("unknown host %q%s", host, strict.Suggest(host, p.Topology.HostNames()))
	}
	d.Service = p.Service(service)
	switch {
	case d.Service == nil:
		var leaves []string
		for _, s := range p.Services {
			if s.IsLeaf() {
				leaves = append(leaves, s.Path)
			}
		}
		refuse("unknown service %q%s", service, strict.Suggest(service, leaves))
	case !d.Service.IsLeaf():
		refuse("%s has services under it; name one of them, or %[1]s/default for the rest of its traffic", service)
	case d.Host != nil && !p.OnHost(d.Host).Runs(d.Service):
		refuse("%s does not run on %s", service, host)
	}
	var err error
	d.Direction, err = policy.ParseDirection(direction)
	if err != nil {
		errs = append(errs, err)
	}
	return d, errs
}

var (
	decimalComma   = regexp.MustCompile(`^(\d+),(\d+)([^\d.,]*)$`)
	thousandsComma = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}(\D|$)`)
)

// parseRate also accepts a decimal comma, unless that could separate thousands.
func parseRate(text string) (units.Rate, error) {
	switch {
	case text == "":
		return 0, errors.New("the rate is missing; write one like 100Mbit, or unlimited")
	case thousandsComma.MatchString(text):
		return 0, fmt.Errorf("%q is ambiguous: its comma may mark decimals or thousands; use a point, or leave it out", text)
	}
	return units.ParseRate(decimalComma.ReplaceAllString(text, "$1.$2$3"))
}
