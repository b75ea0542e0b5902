package hostagent_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"

	"github.com/parley-sdn/parley/hostagent"
)

// A program can run an agent inside itself. It needs the rights that Check names.
func ExampleRun() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	err := hostagent.Run(ctx, hostagent.Config{Host: "h11", Interface: "eth0", Controllers: []string{"127.0.0.1:7654"}})
	if err != nil {
		log.Print(err)
	}
}

func ExampleCheck() {
	for _, check := range hostagent.Check(hostagent.Config{Interface: "eth0"}) {
		fmt.Printf("%+v\n", check)
	}
}
