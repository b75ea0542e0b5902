package server

import (
	"net/http"

	"github.com/parley-sdn/parley/internal/loop/discovery"
)

func (s *server) discover(w http.ResponseWriter, r *request) error {
	scan, err := discovery.ParseScan(r.query["scan"])
	if err != nil {
		return badParameter("scan", err)
	}
	network, err := s.controller.Discover(r.Context(), scan)
	switch {
	case err != nil:
		return refuse(http.StatusBadGateway, "%v", err)
	case len(network.Switches) == 0:
		return refuse(http.StatusConflict, "no switch is connected; point them at the controller's OpenFlow address")
	}
	return reply(w, network)
}
