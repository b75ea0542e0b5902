package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/parley-sdn/parley/internal/experiment/traffic"
	"github.com/parley-sdn/parley/internal/testkit/labtest"
	"github.com/parley-sdn/parley/units"
)

// iperf starts a flow with iperf3. The function that it returns waits for the
// end, and gives the server's rate in each second, in bytes of frames.
func (r rig) iperf(f traffic.Flow, seconds int) func() []units.Rate {
	r.Helper()
	port := strconv.Itoa(int(f.Port))
	var report bytes.Buffer
	server := r.Command(r.Context(), f.To, "iperf3", "--server", "--one-off", "--json", "--port", port)
	server.Stdout = &report
	must(r, server.Start())
	labtest.Eventually(r, func() error {
		return r.Command(r.Context(), f.To, "sh", "-c", "ss -Hltn sport = "+port+" | grep -q .").Run()
	})

	args, payload := []string{"--parallel", strconv.Itoa(f.TCP)}, 1448.0
	if f.Congestion != "" {
		args = append(args, "--congestion", f.Congestion)
	}
	if f.TCP == 0 {
		args, payload = []string{"--udp", "--length", "1472", "--bitrate", fmt.Sprint(int64(f.UDP))}, 1472
	}
	client := r.Command(r.Context(), f.From, "iperf3", append(args, "--client", r.Addresses(f.To)[0].String(), "--port", port, "--time", strconv.Itoa(seconds))...)
	must(r, client.Start())
	return func() (rates []units.Rate) {
		r.Helper()
		must(r, client.Wait())
		must(r, server.Wait())
		var result struct {
			Intervals []struct {
				Sum struct {
					Rate float64 `json:"bits_per_second"`
				}
			}
		}
		must(r, json.Unmarshal(report.Bytes(), &result))
		for _, interval := range result.Intervals[:seconds] {
			rates = append(rates, units.Rate(interval.Sum.Rate*1514/payload))
		}
		return rates
	}
}
