package input

import (
	"errors"
	"testing"

	"github.com/parley-sdn/parley/allocator"
	"github.com/parley-sdn/parley/document"
	"github.com/parley-sdn/parley/examples"
	"github.com/parley-sdn/parley/policy"
)

func FuzzDemands(f *testing.F) {
	p, _, err := policy.Check(document.File{Data: []byte(examples.Uplink)})
	if err != nil {
		f.Fatal(err)
	}
	f.Add("host,service,direction,rate\nh11,batch,tx,1Mbit\n")
	f.Add("title\r\nrate;host;service;direction\r\n\"1,5 Gbit\";h12;default;RX\r\n;;;\r\n\"")
	f.Fuzz(func(t *testing.T, text string) {
		demands, err := Demands(p, document.File{Name: "demand", Data: []byte(text)})
		if err != nil && !errors.As(err, new(document.Problems)) {
			t.Fatalf("an error with no place: %v", err)
		}
		if _, err := new(allocator.Allocator).Allocate(p, demands); err != nil {
			t.Fatalf("accepted what the allocator refuses: %v", err)
		}
	})
}
