package server

import (
	"errors"
	"net/http"
	"slices"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/internal/loop/joining"
	"github.com/parley-sdn/parley/internal/strict"
)

// joinedHosts returns those that have asked to join the request's rack, or any.
func (s *server) joinedHosts(r *request) ([]api.JoinedHost, error) {
	hosts, err := s.controller.JoinedHosts()
	if err != nil {
		return nil, refuse(http.StatusServiceUnavailable, "%v", err)
	}
	rack := param(r, "rack", strict.Text)
	if rack == "" {
		return hosts, r.err
	}
	hosts = slices.DeleteFunc(hosts, func(h api.JoinedHost) bool { return h.Rack != rack })
	if len(hosts) == 0 && s.controller.Policy().Topology.Rack(rack) == nil {
		return nil, refuse(http.StatusNotFound, "no topology has a rack %q", rack)
	}
	return hosts, r.err
}

func (s *server) listHosts(w http.ResponseWriter, r *request) error {
	hosts, err := s.joinedHosts(r)
	if err != nil {
		return err
	}
	var result api.JoinedHosts
	result.Hosts, result.Next = page(r, hosts, func(h api.JoinedHost) string { return h.Name })
	if r.err != nil {
		return r.err
	}
	return reply(w, result)
}

func (s *server) removeHosts(w http.ResponseWriter, r *request) error {
	names := params(r, "host", strict.Text)
	allAbsent := param(r, "absent", flag)
	dryRun := param(r, "dry_run", flag)
	hosts, err := s.joinedHosts(r)
	if err != nil {
		return err
	}
	if allAbsent == (len(names) > 0) {
		return badParameter("host", errors.New("name the hosts to remove, or give absent, but not both"))
	}
	if err := s.checkRemovable(names, hosts); err != nil {
		return err
	}
	hosts = slices.DeleteFunc(hosts, func(h api.JoinedHost) bool {
		isAbsent := h.State == api.JoinAbsent || h.State == api.JoinLeftOut
		return !slices.Contains(names, h.Name) && (!allAbsent || !isAbsent)
	})
	if dryRun {
		return reply(w, api.JoinedHosts{Hosts: hosts})
	}
	removals := map[string]*joining.Record{}
	for _, h := range hosts {
		removals[h.Name] = nil
	}
	revision, err := s.store.SaveHosts(r.Context(), removals)
	if err != nil {
		return err
	}
	s.log.Info("joined hosts removed", "count", len(hosts), "by", r.holder.Name)
	if len(hosts) > 0 {
		s.controller.Await(r.Context(), revision)
	}
	return reply(w, api.JoinedHosts{Hosts: hosts})
}

// checkRemovable refuses a name that is not among some hosts, and a host that would only join again.
func (s *server) checkRemovable(names []string, hosts []api.JoinedHost) error {
	states := map[string]api.JoinState{}
	var known []string
	for _, h := range hosts {
		states[h.Name] = h.State
		known = append(known, h.Name)
	}
	for _, name := range names {
		listed := s.controller.Policy().Topology.Host(name)
		switch {
		case states[name] == api.JoinAttached:
			return refuse(http.StatusConflict, "the agent of %s is attached, and would join again; stop it first", name)
		case states[name] == "" && listed != nil && !listed.Joined:
			return refuse(http.StatusConflict, "a topology lists host %s; remove it there", name)
		case states[name] == "":
			return refuse(http.StatusNotFound, "no host %q has joined%s", name, strict.Suggest(name, known))
		}
	}
	return nil
}
