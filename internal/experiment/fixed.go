package experiment

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/parley-sdn/parley/lab"
	"github.com/parley-sdn/parley/units"
)

// A limit is the share of one service for the schemes that cannot move it. With tc, each sender gets an equal part.
type limit struct {
	port    int
	rate    units.Rate
	senders []string
	burst   units.Size // by default 10 ms at a sender, and 200 ms at a meter, which suit TCP best
}

func (t *trial) command(host string, lines []string, argv ...string) {
	cmd := t.lab.Command(t.ctx, host, argv[0], argv[1:]...)
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.check(fmt.Errorf("%s: %w\n%s", argv[0], err, out))
	}
}

func (t *trial) shape(limits []limit) {
	commands := map[string][]string{}
	for i, l := range limits {
		rate := l.rate / units.Rate(len(l.senders))
		burst := max(cmp.Or(l.burst, rate.Over(10*time.Millisecond)), 3*units.KB)
		for _, host := range l.senders {
			commands[host] = append(commands[host], fmt.Sprintf("class replace dev eth0 parent 1: classid 1:%d htb rate %dbit burst %d cburst %[3]d quantum 1514", i+1, rate, burst))
			if !t.shaped {
				commands[host] = append(commands[host], fmt.Sprintf("qdisc add dev eth0 parent 1:%d bfifo limit 140000", i+1), // as an agent's
					fmt.Sprintf("filter add dev eth0 parent 1: protocol ip u32 match ip dport %d 0xff00 flowid 1:%d", l.port, i+1))
			}
		}
	}
	for host, lines := range commands {
		if !t.shaped {
			lines = append([]string{"qdisc add dev eth0 root handle 1: htb"}, lines...)
		}
		t.command(host, lines, "tc", "-batch", "-")
	}
	t.shaped = true
}

// meter uses the spine, which is the far end of the first link.
func (t *trial) meter(limits []limit) {
	ofctl := func(command string, args ...string) {
		t.command(lab.Switches, nil, append([]string{"ovs-ofctl", "-O", "OpenFlow13", command, t.lab.Topology().Links[0].To.Switch.Name}, args...)...)
	}
	for i, l := range limits {
		meter := fmt.Sprintf("meter=%d,kbps,burst,band=type=drop,rate=%d,burst_size=%d", i+1, l.rate/units.Kbit, cmp.Or(l.burst, l.rate.Over(200*time.Millisecond))/125)
		if t.shaped {
			ofctl("mod-meter", meter)
			continue
		}
		ofctl("add-meter", meter)
		for _, protocol := range []string{"tcp", "udp"} {
			ofctl("add-flow", fmt.Sprintf("%s,tp_dst=%d/0xff00,actions=meter:%d,normal", protocol, l.port, i+1))
		}
	}
	t.shaped = true
}
