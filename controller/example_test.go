package controller_test

import (
	"context"
	"net"
	"os"
	"os/signal"

	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/store"
)

// This runs a controller with an embedded etcd, on loopback, until it is interrupted.
func Example() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	documents, err := store.Embed(ctx, "parley-data", "")
	if err != nil {
		panic(err)
	}
	defer documents.Close()
	agents, err := net.Listen("tcp", "127.0.0.1:7654")
	if err != nil {
		panic(err)
	}
	switches, err := net.Listen("tcp", "127.0.0.1:6653")
	if err != nil {
		panic(err)
	}

	c := controller.New(controller.Config{Name: "ctl1", Store: documents, Agents: agents, Switches: switches})
	if err := c.Run(ctx); err != nil {
		panic(err)
	}
}
