package api_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
)

// A dry run shows what a write would do. Its ETag then makes sure that nobody else has written in between.
func ExampleClient_Apply() {
	ctx := context.Background()
	client := api.Client{Server: "http://127.0.0.1:7680"}
	const text = "{kind: policy, version: 1, name: shares, services: [{name: batch, match: [{port: 5202}], rack: {max: 80Mbit}}]}"
	file := document.File{Name: "shares.yaml", Data: []byte(text)}

	preview, err := client.Apply(ctx, api.Write{DryRun: true}, file)
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		log.Fatalf("%s: %v", refusal.Code, refusal)
	} else if err != nil {
		log.Fatal(err)
	}
	for _, change := range preview.Changes {
		fmt.Print(change.Diff)
	}
	if _, err := client.Apply(ctx, api.Write{IfMatch: preview.ETag}, file); err != nil {
		log.Fatal(err)
	}
}

// This lists the endpoints that want more than they get, a page at a time.
func ExampleClient_Allocations() {
	client := api.Client{Server: "http://127.0.0.1:7680"}
	filter := api.Filter{Limited: true, Limit: 100}
	for {
		page, err := client.Allocations(context.Background(), filter)
		if err != nil {
			log.Fatal(err)
		}
		for _, e := range page.Endpoints {
			fmt.Println(e.Host, e.Service, e.Direction, e.Allocation, e.LimitedBy)
		}
		if page.Next == "" {
			break
		}
		filter.After = page.Next
	}
}
