package workloads

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A container is what Docker's API lists of one. Two read-only routes are all that is needed of that API.
type container struct {
	ID     string
	Names  []string
	Labels map[string]string
}

// name returns the container's own. It has one more for each link to it, like "/web/db".
func (c container) name() string {
	i := slices.IndexFunc(c.Names, func(name string) bool { return strings.Count(name, "/") == 1 })
	if i < 0 {
		return ""
	}
	return c.Names[i][1:]
}

// A dockerClient talks to the daemon on this machine.
type dockerClient struct {
	socket string
	http   *http.Client
}

// dockerTimeout bounds the wait for a list, and for the start of the events.
const dockerTimeout = 5 * time.Second

func newDockerClient() *dockerClient {
	socket, isLocal := strings.CutPrefix(os.Getenv("DOCKER_HOST"), "unix://")
	if !isLocal {
		socket = "/var/run/docker.sock"
	}
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	return &dockerClient{socket, &http.Client{Transport: &http.Transport{DialContext: dial, ResponseHeaderTimeout: dockerTimeout}}}
}

func (d *dockerClient) get(ctx context.Context, route, filters string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://docker"+route+"filters="+url.QueryEscape(filters), nil)
	if err != nil {
		return nil, err
	}
	response, err := d.http.Do(request)
	if err == nil && response.StatusCode != http.StatusOK {
		return nil, errors.Join(fmt.Errorf("it answers %s", response.Status), response.Body.Close())
	}
	return response, err
}

// list calls found for the container with an id, or for all if that is empty.
func (d *dockerClient) list(ctx context.Context, id string, found func(containers []container, areAll bool)) error {
	ctx, cancel := context.WithTimeout(ctx, dockerTimeout)
	defer cancel()
	filters := "{}"
	if id != "" {
		filters = fmt.Sprintf(`{"id": [%q]}`, id)
	}
	response, err := d.get(ctx, "/containers/json?all=1&", filters)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	var containers []container
	if err := json.NewDecoder(response.Body).Decode(&containers); err != nil {
		return err
	}
	found(containers, id == "")
	return nil
}

// follow calls found for all containers, and then for each that is created or renamed, until the connection ends.
// A container is created before it starts, so it is known before its first packet.
func (d *dockerClient) follow(ctx context.Context, found func(containers []container, areAll bool), destroyed func(id string)) error {
	events, err := d.get(ctx, "/events?", `{"type": ["container"], "event": ["create", "rename", "destroy"]}`)
	if err != nil {
		return err
	}
	defer events.Body.Close()
	err = d.list(ctx, "", found)
	for decoder := json.NewDecoder(events.Body); err == nil; {
		var event struct {
			Action string
			Actor  struct{ ID string }
		}
		if decoder.Decode(&event) != nil {
			return nil // the daemon has stopped
		}
		if event.Action == "destroy" {
			destroyed(event.Actor.ID)
		} else {
			err = d.list(ctx, event.Actor.ID, found)
		}
	}
	return err
}

// explain returns nil if the error only means that no Docker runs here.
func (d *dockerClient) explain(err error) error {
	switch {
	case err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, context.Canceled):
		return nil
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("rules for containers match nothing, since the agent may not open %s; add its user to the group docker, and restart it", d.socket)
	}
	return fmt.Errorf("rules for containers miss new ones, since Docker at %s cannot be asked: %w", d.socket, cmp.Or(errors.Unwrap(err), err))
}
