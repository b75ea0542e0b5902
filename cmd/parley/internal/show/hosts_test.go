package show

import (
	"strings"
	"testing"

	"github.com/parley-sdn/parley/api"
)

func TestRemovingAHostTellsHowToLiftItsCaps(t *testing.T) {
	for _, hosts := range [][]api.JoinedHost{nil, {{Name: "web1"}}} {
		var out strings.Builder
		RemovedHosts(&out, api.JoinedHosts{Hosts: hosts}, false)
		if strings.Contains(out.String(), "parley agent --clean") != (len(hosts) > 0) {
			t.Errorf("for %d hosts it prints %q", len(hosts), out.String())
		}
	}
}
