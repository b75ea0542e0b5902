package server

import (
	"fmt"
	"testing"

	"github.com/parley-sdn/parley/internal/testkit/browsertest"
)

const markup = `=1+1 <img src=x onerror="document.title='run'"> & 'quotes'`

func TestTheDashboardOfAThousandSimulatedRacks(t *testing.T) {
	r, racks := start(t), ""
	for i := range 1000 {
		racks += fmt.Sprintf("{name: r%d, rate: 1Gbit, hosts: [{name: h%[1]d, rate: 10Gbit}]},\n", i)
	}
	r.apply("{kind: topology, version: 1, racks: ["+racks+"]}", fmt.Sprintf(`{kind: policy, version: 1, services: [
	  {name: dfs, rack: {min: 300Mbit}, services: [{name: hbase, match: [{port: [1, 3]}, {container_label: "a=<img src=x>"}], description: %q}]},
	  {name: vms, match: {port: 2}, rack: {max: 500Mbit}}]}`, markup))
	for i := range 1000 {
		if i%150 != 149 {
			r.report(fmt.Sprint("h", i), sending("dfs/hbase", i*i%400, false), sending("vms", min(i*7%600, 500), i*7%600 > 500))
		}
	}
	page := browsertest.Open(t, r.Server, 1400, 900)
	page.ExpectText("#summary", "1,000 racks · 0 of 0 switches · 994 of 1,000 agents")
	page.ExpectText("#health", "6 critical warnings")
	page.Expect(`[".cell[data-rack]", ".cell.critical[data-rack]", "#racks tbody tr"].map((s) => document.querySelectorAll(s).length)`, "1000,6,7")

	page.Click(".cell[data-rack=r73]")
	page.ExpectText("#services-title", "in rack r73")
	page.Click("[data-service=vms]")
	page.ExpectText("#explanation", "vms has reached its rack max of 500Mbit on rack r73")
	page.Expect(`document.documentElement.scrollWidth <= innerWidth`, "true")
	for scheme, color := range map[string]string{"light": "rgb(243, 245, 248)", "dark": "rgb(18, 21, 27)"} {
		page.Scheme(scheme)
		page.Expect("getComputedStyle(document.body).backgroundColor", color)
		page.Screenshot("thousand-" + scheme)
	}

	page.Click(`[data-service="dfs/hbase"]`)
	page.ExpectText("#explanation", markup)
	page.ExpectText("#rules", "dfs/hbase: {port: [1, 3]}")
	page.ExpectText("#rules", `{container_label: "a=<img src=x>"}`)
	page.Expect(`document.title + document.images.length`, "Parley0")
	page.Type("#find-rack", "r99")
	page.Expect(`document.querySelectorAll(".cell[data-rack]").length`, "11")
	page.Expect(`performance.getEntriesByType("resource").every((r) => r.name.startsWith(origin))`, "true")
}

func TestPrioritiesPercentagesAndRatesByDirectionAreShown(t *testing.T) {
	r := start(t)
	r.apply("{kind: topology, version: 1, racks: [{name: r1, rate: {tx: 100Mbit, rx: 400Mbit}, hosts: [{name: h1, rate: {tx: 1Gbit, rx: 2Gbit}}]}]}",
		"{kind: policy, version: 1, services: [{name: db, match: {port: 1}, rack: {priority: 2, max: 95%}}, {name: logs, match: {port: 2}, rack: {min: 10%}}]}")
	r.report("h1", sending("db", 81, true), sending("logs", 9, true))
	r.expect("/v1/status", `"capacity_bps":90000000,"capacity_by_direction":{"tx_bps":90000000,"rx_bps":360000000}`)
	r.expect("/v1/headroom?rack=r1", `"free_tx_bps":81000000,"free_rx_bps":324000000`)
	r.expect("/metrics", `parley_rack_direction_capacity_bytes_per_second{direction="rx",rack="r1"} 4.5e+07`)

	page := browsertest.Open(t, r.Server, 1400, 900)
	page.Click("#racks [data-rack=r1]")
	page.ExpectText("#services-title", "90Mbit to share")
	page.ExpectText("#services", "priority 2")
	page.ExpectText("#services", "95%")
	page.Click("[data-service=logs]")
	page.ExpectText("#explanation", "10%")
	page.ExpectText("#explanation", "db: 81Mbit, with priority 2")
	page.Screenshot("priorities")
	page.Click("#direction [value=rx]")
	page.ExpectText("#services-title", "360Mbit to share")
}
