package hostagent_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/units"
)

func TestADeviceWithNoSpeedNeedsARate(t *testing.T) {
	c := hostagent.Config{Interface: "lo"}
	_, m, err := c.Machine()
	if problem := fmt.Sprint(m.RateProblem); err != nil || !strings.Contains(problem, "lo reports no link speed") || !strings.Contains(problem, "--rate") {
		t.Errorf("got %+v and %v, want a problem that names the device and --rate", m, err)
	}
	c.Rate = 50 * units.Mbit
	if _, m, err := c.Machine(); m.Rate != c.Rate || m.RateProblem != nil || err != nil {
		t.Errorf("got %+v and %v, want the stated rate", m, err)
	}
}
