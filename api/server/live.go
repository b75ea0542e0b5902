package server

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/packet"
	"github.com/parley-sdn/parley/internal/report/insight"
	"github.com/parley-sdn/parley/internal/strict"
	"github.com/parley-sdn/parley/policy"
	"github.com/parley-sdn/parley/units"
)

// A stream has an event this often, and ends if its client takes this long over one.
const streamEvery, streamPatience = time.Second, 10 * time.Second

// look returns the site, and the endpoints that the request picks.
func (s *server) look(r *request) (*insight.Site, insight.Selection, error) {
	site, err := s.controller.Site()
	if err != nil {
		return nil, insight.Selection{}, refuse(http.StatusServiceUnavailable, "%v", err)
	}
	sel, err := site.Select(one(r, "host", strict.Text), one(r, "rack", strict.Text), one(r, "service", strict.Text))
	for _, dir := range all(r, "direction", policy.ParseDirection) {
		sel.Direction = &dir
	}
	return site, sel, cmp.Or(r.err, err)
}

func (s *server) listAllocations(r *request) (result api.Allocations, err error) {
	site, sel, err := s.look(r)
	if err != nil {
		return result, err
	}
	list := site.Endpoints(sel)
	if one(r, "limited", flag) {
		list = slices.DeleteFunc(list, func(e api.Endpoint) bool { return !e.Limited })
	}
	// A comma sorts before all that a name can hold.
	result.Endpoints, result.Next = page(r, list, func(e api.Endpoint) string { return e.Host + "," + e.Service + "," + e.Direction })
	return result, r.err
}

func (s *server) allocations(w http.ResponseWriter, r *request) error {
	result, err := s.listAllocations(r)
	if err != nil {
		return err
	}
	return reply(w, result)
}

func (s *server) stream(w http.ResponseWriter, r *request) error {
	result, err := s.listAllocations(r)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Time{}) // that of the request would end the stream
	for ticks := time.Tick(streamEvery); err == nil && r.Method == http.MethodGet; result, err = s.listAllocations(r) {
		data, _ := json.Marshal(result) // it has nothing that could fail
		_ = control.SetWriteDeadline(time.Now().Add(streamPatience))
		if _, err := fmt.Fprintf(w, "data: %s\n\n", data); err != nil || control.Flush() != nil {
			break
		}
		select {
		case <-ticks:
			if _, err := s.admit(w, r.Request, holders); err != nil {
				return nil //nolint:nilerr // its token has been revoked
			}
		case <-r.Context().Done():
			return nil
		}
	}
	return nil //nolint:nilerr // the status has been sent, and the end of the stream must do
}

func (s *server) services(w http.ResponseWriter, r *request) error {
	site, sel, err := s.look(r)
	if err != nil {
		return err
	}
	result := site.Services(sel)
	result.Services, result.Next = pageInOrder(r, result.Services, func(s api.Service) string { return s.Path })
	if r.err != nil {
		return r.err
	}
	return reply(w, result)
}

func (s *server) explain(w http.ResponseWriter, r *request) error {
	site, sel, err := s.look(r)
	if err != nil {
		return err
	}
	if sel.Service == nil {
		return badParameter("service", errors.New("name the one to explain"))
	}
	return reply(w, site.Explain(sel))
}

func (s *server) classify(w http.ResponseWriter, r *request) error {
	site, _, err := s.look(r)
	if err != nil {
		return err
	}
	p, err := packet.Parse(r.query.Get("packet"), site.Policy.Topology)
	if err != nil {
		return badParameter("packet", err)
	}
	return reply(w, site.Classify(p))
}

func (s *server) headroom(w http.ResponseWriter, r *request) error {
	site, sel, err := s.look(r)
	if err != nil {
		return err
	}
	least := one(r, "free", units.ParseRate)
	rooms := slices.DeleteFunc(site.Headroom(sel), func(room api.Room) bool { return room.TX != nil && min(*room.TX, *room.RX) < least })
	var result api.Headroom
	result.Places, result.Next = pageInOrder(r, rooms, func(room api.Room) string { return room.Scope + "," + room.Name })
	if r.err != nil {
		return r.err
	}
	return reply(w, result)
}

func (s *server) status(w http.ResponseWriter, r *request) error {
	status := s.controller.Status()
	if withHosts := one(r, "hosts", flag); r.err != nil {
		return r.err
	} else if !withHosts && r.query.Has("hosts") {
		for i := range status.Racks {
			status.Racks[i].Hosts = nil
		}
	}
	return reply(w, status)
}

func (s *server) ready(w http.ResponseWriter, r *request) error {
	if err := s.controller.Ready(); err != nil {
		return refuse(http.StatusServiceUnavailable, "%v", err)
	}
	return text("text/plain", "ok\n")(w, r)
}
