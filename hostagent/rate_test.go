package hostagent_test

import (
	"strings"
	"testing"

	"github.com/parley-sdn/parley/hostagent"
	"github.com/parley-sdn/parley/units"
)

func TestADeviceWithNoSpeedNeedsARate(t *testing.T) {
	c := hostagent.Config{Interface: "lo"}
	if rate, err := c.LinkRate(); err == nil || !strings.Contains(err.Error(), "lo reports no link speed") || !strings.Contains(err.Error(), "--rate") {
		t.Errorf("got %v and %v, want an error that names the device and --rate", rate, err)
	}
	c.Rate = 50 * units.Mbit
	if rate, err := c.LinkRate(); rate != c.Rate || err != nil {
		t.Errorf("got %v and %v, want the stated rate", rate, err)
	}
}
