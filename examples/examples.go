// Package examples holds sample documents and demand files. It embeds the two
// that the parley command needs, so that the binary works without this folder.
// Tests run the samples, so an edit to one can change what they expect.
package examples

import _ "embed" // for the demo, which runs from the binary alone

// Uplink is the lab and the policy of the demo.
//
//go:embed uplink.yaml
var Uplink string

// Starter is what "parley init" writes.
//
//go:embed starter.yaml
var Starter string
