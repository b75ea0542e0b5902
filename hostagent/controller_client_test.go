package hostagent

import (
	"errors"
	"math"
	"testing"
	"time"

	"github.com/parley-sdn/parley/api/agentpb"
	"github.com/parley-sdn/parley/internal/transport/wire"
)

func TestAStaleControllerIsRefusedWhileGrantsLast(t *testing.T) {
	u, grants := newControllerClient(Config{Controllers: []string{"127.0.0.1:1"}}, nil), []*agentpb.Grant{{RateBps: 1}}
	for _, step := range []struct {
		update *agentpb.Update
		want   error
	}{
		{&agentpb.Update{Epoch: math.MaxUint64}, nil},
		{&agentpb.Update{Epoch: 7, Grants: grants}, nil},
		{&agentpb.Update{Epoch: 6}, errStale},
		{&agentpb.Update{Epoch: 6, Owner: "127.0.0.1:2"}, errStale},
		{&agentpb.Update{Epoch: 8, Hold: true}, nil},
	} {
		if err := u.take(step.update); !errors.Is(err, step.want) {
			t.Errorf("%v: got %v", step.update, err)
		}
	}
	if len(u.grants) != 1 {
		t.Error("the grants are gone")
	}
	u.heard = u.heard.Add(-wire.StaleAfter)
	if u.take(&agentpb.Update{Epoch: 1}) != nil {
		t.Error("a restored etcd's epoch is refused for good")
	}
}

func TestAnAgentWithNoTLSStaysOnLoopback(t *testing.T) {
	u := newControllerClient(Config{Controllers: []string{"127.0.0.1:1"}}, nil)
	err := u.take(&agentpb.Update{Owner: "192.0.2.1:7654", Controllers: []string{"192.0.2.1:7654", "127.0.0.1:2", "127.0.0.1:3"}})
	if errors.Is(err, errRedirect) {
		t.Error("it follows")
	}
	u.directory.silent, u.directory.silentUntil, u.directory.owner = "127.0.0.1:2", time.Now().Add(time.Hour), "127.0.0.1:2"
	for range 6 {
		if next, _ := u.directory.next(time.Now()); next != "127.0.0.1:1" && next != "127.0.0.1:3" {
			t.Errorf("it tries %s", next)
		}
	}
}
