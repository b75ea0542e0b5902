package policy

// MaxRules is the most rules that one host's policy may compile to. It keeps
// every rule within the priorities of one OpenFlow table.
const MaxRules = 8000

// Rule charges the packets that it matches to a leaf service.
type Rule struct {
	Match
	Service *Service
}

// compiler flattens the tree into first-match rules, for hosts and switches alike.
type compiler struct {
	*View
	seen map[Match]bool // a repeated Match is dead, and left out
	full *Service       // the service at which the rules ran out
}

// compile sets v.Rules. If they would exceed MaxRules, it returns the service at which that happened.
func (v *View) compile() (full *Service) {
	c := compiler{View: v, seen: map[Match]bool{}}
	c.divide(v.root, []Match{{}}, true)
	return c.full
}

// divide emits the rules for the packets in region that reach s.
//
// If owned is true, all of the region belongs to s, and what its children do not match goes to its
// default. Otherwise s has no match of its own, and takes only what the services under it match.
func (c *compiler) divide(s *Service, region []Match, owned bool) {
	if s.IsLeaf() {
		if owned {
			c.emit(s, region)
		}
		return
	}
	var fallback *Service
	for _, child := range s.Children {
		switch {
		case !c.Runs(child) || c.full != nil:
		case child.hasMatch:
			c.divide(child, c.narrow(child, region), true)
		case child.name != defaultName || !owned:
			c.divide(child, region, false)
		}
		if child.name == defaultName {
			fallback = child
		}
	}
	if owned {
		c.divide(fallback, region, true)
	}
}

// narrow returns the part of region that s matches.
func (c *compiler) narrow(s *Service, region []Match) (inside []Match) {
	for _, outer := range region {
		for _, own := range s.match {
			if m, ok := outer.Intersect(own); ok {
				inside = append(inside, m)
			}
		}
		if len(inside) > MaxRules {
			c.full = s
			return nil
		}
	}
	return inside
}

// emit adds the rules that charge a region to a leaf. The last of the MaxRules is kept for the rule that matches everything.
func (c *compiler) emit(s *Service, region []Match) {
	var everything Match
	for _, m := range region {
		isUnreachable := c.seen[m] || c.seen[everything]
		switch {
		case isUnreachable || c.full != nil:
		case len(c.Rules) == MaxRules-1 && m != everything:
			c.full = s
		default:
			c.Rules = append(c.Rules, Rule{m, s})
			c.seen[m] = true
		}
	}
}
