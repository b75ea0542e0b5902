package server

import (
	"net/http"

	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/internal/discovery"
)

func discover(c *controller.Controller) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		scan, err := discovery.ParseScan(r.URL.Query()["scan"])
		if err != nil {
			return refuse(http.StatusBadRequest, "%v", err)
		}
		network, err := c.Discover(r.Context(), scan)
		switch {
		case err != nil:
			return refuse(http.StatusBadGateway, "%v", err)
		case len(network.Switches) == 0:
			return refuse(http.StatusConflict, "no switch is connected; point them at the controller's OpenFlow address")
		}
		reply(w, http.StatusOK, network)
		return nil
	}
}
