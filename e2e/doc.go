// Package e2e tests Parley from the outside: real packets through Open vSwitch
// and tc, with the parley command and its etcd, measured at the receiver.
//
// Tests wait for conditions, and have wide tolerances. Benchmarks give the tight
// figures, as ratios of what was measured to what was promised.
package e2e
