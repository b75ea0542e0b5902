package lab_test

import (
	"context"
	"fmt"
	"log"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/lab"
)

// This builds the demo's topology with Parley on it, and pings across the racks. It needs root.
func ExampleUp() {
	ctx := context.Background()
	l, err := lab.Up(ctx, lab.Config{
		Name:   "example",
		Files:  []document.File{{Name: "uplink.yaml", Data: []byte(examples.Uplink)}},
		Binary: "/usr/bin/parley",
	})
	if err != nil {
		log.Fatal(err)
	}
	defer func() {
		if err := l.Down(); err != nil {
			log.Print(err)
		}
	}()

	target := l.Addresses("h21")[0]
	out, err := l.Command(ctx, "h11", "ping", "-c", "1", target.String()).CombinedOutput()
	if err != nil {
		log.Print(err)
	}
	fmt.Printf("%s", out)
}

// This lists what keeps a lab from running on this machine.
func ExampleCheck() {
	for _, check := range lab.Check() {
		if check.State == api.CheckLacking {
			fmt.Printf("%s: %s\n", check.Detail, check.Remedy)
		}
	}
}
