package server_test

import (
	"context"
	"log/slog"
	"net"

	"github.com/parley-sdn/parley/api/server"
	"github.com/parley-sdn/parley/controller"
	"github.com/parley-sdn/parley/store"
)

// This serves the REST routes and the dashboard of a running controller, to the holders of tokens.
func Example() {
	var (
		documents *store.Store           // from store.Embed or store.Connect
		running   *controller.Controller // from controller.New, with the same store
	)
	handler, err := server.New(server.Config{Store: documents, Controller: running, Tokens: "tokens.yaml"})
	if err != nil {
		panic(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:7680")
	if err != nil {
		panic(err)
	}
	if err := server.Serve(context.Background(), listener, handler, nil, slog.Default()); err != nil {
		panic(err)
	}
}
