package hostagent

import (
	"fmt"

	"github.com/parley-sdn/parley/hostagent/internal/nic"
	"github.com/parley-sdn/parley/units"
)

// rateOf returns Rate, or if that is 0, the link speed of a device. It fails if the device reports none.
func (c Config) rateOf(host *nic.Host, device string) (units.Rate, error) {
	if c.Rate != 0 {
		return c.Rate, nil
	}
	speed, err := host.Speed(device)
	if err == nil && speed == 0 {
		err = fmt.Errorf("%s reports no link speed, as is usual for a virtual NIC or a link that is down; say what it can carry with --rate, as in --rate 1Gbit", device)
	}
	return speed, err
}
