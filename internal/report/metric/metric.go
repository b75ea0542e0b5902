// Package metric serves Prometheus metrics that are read off a state at each scrape.
//
// Declare each Family once with New, and give Handler a function that adds the present samples.
// Nothing is kept between scrapes, so the series of a deleted service ends by itself.
// A sample must have as many labels as its Family, and at most three.
package metric

import (
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/parley-sdn/parley/internal/report/version"
)

// MostServices bounds the values of the label "service". Further services are added up as "(others)".
const MostServices = 500

const (
	// maxLabels is the size of the array that lets a series be a map key.
	maxLabels = 3
	// maxConcurrentScrapes bounds the CPU and memory that scrapers can take.
	maxConcurrentScrapes = 4
)

// Family is a metric's name, help and labels. It is a counter if the name ends in _total.
type Family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// New returns a Family whose name starts with "parley_".
func New(name, help string, labels ...string) *Family {
	f := &Family{prometheus.NewDesc("parley_"+name, help, labels, nil), prometheus.GaugeValue}
	if strings.HasSuffix(name, "_total") {
		f.kind = prometheus.CounterValue
	}
	return f
}

// Scrape gathers samples.
type Scrape struct{ samples map[series]float64 }

type series struct {
	*Family
	labels [maxLabels]string
	count  int
}

// Add adds to the sample that has these labels.
func (s Scrape) Add(f *Family, value float64, labels ...string) {
	key := series{Family: f}
	key.count = copy(key.labels[:], labels)
	s.samples[key] += value
}

// Flag adds 1 to the sample if set is true, and otherwise 0, so that the series exists either way.
func (s Scrape) Flag(f *Family, set bool, labels ...string) {
	value := 0.0
	if set {
		value = 1
	}
	s.Add(f, value, labels...)
}

// Service returns the label of the policy's service with that index. Unclassified traffic always keeps its own.
func Service(index int, path string) string {
	if index >= MostServices && path != "default" {
		return "(others)"
	}
	return path
}

var build = New("build_info", "The release that is running.", "version")

// collector is a prometheus.Collector. It describes nothing in advance, which lets it send any series.
type collector func(Scrape)

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	s := Scrape{map[series]float64{}}
	s.Add(build, 1, version.Get())
	c(s)
	for key, value := range s.samples {
		metrics <- prometheus.MustNewConstMetric(key.desc, key.kind, value, key.labels[:key.count]...)
	}
}

// Handler serves what collect adds, and the metrics of the process.
func Handler(collect func(Scrape)) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(collect), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxConcurrentScrapes})
}
