package doctor

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/vishvananda/netns"
)

// InNewNamespace calls f in a new network namespace, which then ends. The sockets that f opens
// and the programs that it starts are in there too. It needs CAP_SYS_ADMIN.
func InNewNamespace(f func() error) error {
	result := make(chan error)
	go func() { result <- visitNewNamespace(f) }()
	return <-result
}

// visitNewNamespace leaves its goroutine locked if the thread cannot go back, so that the thread ends with it.
func visitNewNamespace(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer home.Close()
	trial, err := netns.New()
	if err != nil {
		return fmt.Errorf("make a network namespace: %w", err)
	}
	defer trial.Close()

	err = f()
	if homeErr := netns.Set(home); homeErr != nil {
		return errors.Join(err, homeErr)
	}
	runtime.UnlockOSThread()
	return err
}
