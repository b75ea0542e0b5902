package nic

import (
	"fmt"
	"strings"

	"github.com/parley-sdn/parley/units"
)

// Bond is the members of a bond. That of any other device has none.
type Bond struct {
	Name string
	// AddsUp means that the members share the traffic. Otherwise one carries all of it.
	AddsUp  bool
	Members []Member
}

// Member is a device in a bond.
type Member struct {
	Name string
	// IsActive means that it carries traffic now. It is false for one that is down, or that only stands by.
	IsActive bool
	// Speed is 0 if it is unknown, or if the device is virtual and its speed means nothing.
	Speed units.Rate
}

// Share returns the part of a stated rate that the bond can carry now. If that is less than 1, cause tells why.
//
// If the active members tell their speeds, those count, so a bond that is stated well
// below them loses nothing with a member. If not, each member is an equal part.
func (b Bond) Share(stated units.Rate) (share float64, cause string) {
	var active, idle []string
	var speed units.Rate
	speedsAreKnown := true
	for _, m := range b.Members {
		if !m.IsActive {
			idle = append(idle, m.Name)
			continue
		}
		active = append(active, m.Name)
		speedsAreKnown = speedsAreKnown && m.Speed > 0
		if b.AddsUp {
			speed += m.Speed
		} else {
			speed = max(speed, m.Speed)
		}
	}
	switch {
	case len(active) == 0: // nothing passes, so there is nothing to share
		return 1, ""
	case speedsAreKnown:
		share = float64(speed) / float64(stated)
	case b.AddsUp:
		share = float64(len(active)) / float64(len(b.Members))
	default:
		share = 1
	}
	if share >= 1 {
		return 1, ""
	}
	cause = fmt.Sprintf("%s carries %v of its %v", b.Name, stated.Scale(share), stated)
	if len(idle) > 0 {
		return share, fmt.Sprintf("%s without %s", cause, strings.Join(idle, " and "))
	}
	return share, cause + " at the speed of " + strings.Join(active, " and ")
}
