//go:build race

package e2e

// The detector makes Parley's programs so slow that they take the cores from the switches.
func init() { instrumented = true }
