package channel

import (
	"encoding/binary"
	"errors"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// A fakeSwitch is the other end of a pipe with no buffer, so each side waits until the other reads.
// The tests run on a fake clock.
type fakeSwitch struct {
	*testing.T
	conn net.Conn
}

func (s fakeSwitch) receive(want openflow.Type) openflow.Message {
	s.Helper()
	m, err := openflow.Read(s.conn)
	if err != nil || m.Type != want {
		s.Errorf("the switch got %+v, %v; want type %d", m, err, want)
	}
	return m
}

func (s fakeSwitch) send(kind openflow.Type, xid uint32, body ...byte) {
	_, _ = s.conn.Write(openflow.Message{Type: kind, XID: xid, Body: body}.Append(nil)) // the Channel may have ended
}

func (s fakeSwitch) shakeHands(auxiliaryID byte) {
	s.receive(openflow.TypeHello)
	s.send(openflow.TypeHello, 0)
	features := binary.BigEndian.AppendUint64(nil, 0x65)
	features = append(features, 0, 0, 0, 0, 0, auxiliaryID)
	s.send(openflow.TypeFeaturesReply, s.receive(openflow.TypeFeaturesRequest).XID, append(features, make([]byte, 10)...)...)
}

// converse runs a switch's script, after the handshake, beside the controller's.
func converse(t *testing.T, script func(fakeSwitch), controller func(t *testing.T, c *Channel, events <-chan openflow.Message)) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() {
			s := fakeSwitch{t, far}
			s.shakeHands(0)
			script(s)
		}()
		events := make(chan openflow.Message, 10)
		c, err := Open(near, func(m openflow.Message) { events <- m })
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		controller(t, c, events)
		synctest.Wait()
	})
}

func part(more bool, entries string) []byte {
	header := make([]byte, 8)
	if more {
		header[3] = 1
	}
	return append(header, entries...)
}

var tableIsFull = []byte{0, 5, 0, 1}

func TestAReplyInPartsAmidOtherMessages(t *testing.T) {
	converse(t, func(s fakeSwitch) {
		xid := s.receive(openflow.TypeMultipartRequest).XID
		s.send(openflow.TypeMultipartReply, xid-1, part(false, "late")...)
		s.send(openflow.TypeMultipartReply, xid, part(true, "one ")...)
		s.send(openflow.TypePortStatus, 0)
		s.send(openflow.TypeEchoRequest, 77, 'x')
		if echo := s.receive(openflow.TypeEchoReply); echo.XID != 77 || string(echo.Body) != "x" {
			s.Errorf("the echo came back as %+v", echo)
		}
		s.send(200, xid) // of a type that Parley does not know
		s.send(openflow.TypeMultipartReply, xid, part(false, "two")...)
	}, func(t *testing.T, c *Channel, events <-chan openflow.Message) {
		if body, err := c.Request(openflow.RequestPorts()); string(body) != "one two" || err != nil || len(events) != 1 || c.DPID != 0x65 {
			t.Errorf("switch %#x gave %q, %v, and %d events", c.DPID, body, err, len(events))
		}
	})
}

func TestARefusalLeavesTheChannelUsable(t *testing.T) {
	converse(t, func(s fakeSwitch) {
		s.send(openflow.TypeError, s.receive(openflow.TypeMultipartRequest).XID, tableIsFull...)
		s.send(openflow.TypeMultipartReply, s.receive(openflow.TypeMultipartRequest).XID, part(false, "fine")...)
	}, func(t *testing.T, c *Channel, _ <-chan openflow.Message) {
		if _, err := c.Request(openflow.RequestPorts()); !errors.Is(err, openflow.Error{Type: 5, Code: 1}) {
			t.Errorf("the refusal is %v", err)
		}
		if body, err := c.Request(openflow.RequestPorts()); string(body) != "fine" || err != nil {
			t.Errorf("the next request gave %q, %v", body, err)
		}
	})
}

// The switch reads no further change until its refusal of the last has been read.
func TestACommitOfManyRefusedChangesEndsWithTheFirstRefusal(t *testing.T) {
	const count = 100
	converse(t, func(s fakeSwitch) {
		for i := range count {
			s.send(openflow.TypeError, s.receive(openflow.TypeFlowMod).XID, 0, 5, 0, byte(i+1))
		}
		barrier := s.receive(openflow.TypeBarrierRequest)
		time.Sleep(time.Second)
		s.send(openflow.TypeBarrierReply, barrier.XID)
	}, func(t *testing.T, c *Channel, _ <-chan openflow.Message) {
		changes := make([]openflow.Message, count)
		for i := range changes {
			changes[i].Type = openflow.TypeFlowMod
		}
		start := time.Now()
		if err := c.Commit(changes); !errors.Is(err, openflow.Error{Type: 5, Code: 1}) || time.Since(start) != time.Second {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
	})
}

func TestWhatEndsAChannel(t *testing.T) {
	for cause, script := range map[string]func(fakeSwitch){
		"did not answer within 10s": func(fakeSwitch) {},
		"EOF":                       func(s fakeSwitch) { _ = s.conn.Close() },
		"malformed":                 func(s fakeSwitch) { _, _ = s.conn.Write([]byte{4, 19, 0, 7, 0, 0, 0, 0}) },
	} {
		converse(t, func(s fakeSwitch) {
			s.receive(openflow.TypeMultipartRequest)
			synctest.Wait()
			script(s)
		}, func(t *testing.T, c *Channel, _ <-chan openflow.Message) {
			_, err := c.Request(openflow.RequestPorts())
			<-c.Done()
			if err == nil || !strings.Contains(err.Error(), cause) || !errors.Is(c.Err(), err) {
				t.Errorf("the request gave %v and the channel %v, want %s", err, c.Err(), cause)
			}
		})
	}
}

func TestAnEndlessReplyIsCutOff(t *testing.T) {
	const partSize = 32 << 10
	converse(t, func(s fakeSwitch) {
		xid := s.receive(openflow.TypeMultipartRequest).XID
		body := part(true, strings.Repeat("x", partSize-8))
		message := openflow.Message{Type: openflow.TypeMultipartReply, XID: xid, Body: body}.Append(nil)
		for range 256<<20/partSize + 1 {
			_, _ = s.conn.Write(message)
		}
	}, func(t *testing.T, c *Channel, _ <-chan openflow.Message) {
		if _, err := c.Request(openflow.RequestPorts()); err == nil || !strings.Contains(err.Error(), "longer than 268435456 bytes") {
			t.Errorf("the request gave %v", err)
		}
	})
}

func TestWhatIsRefusedAtTheHandshake(t *testing.T) {
	for cause, script := range map[string]func(fakeSwitch){
		"auxiliary": func(s fakeSwitch) { s.shakeHands(1) },
		"timeout":   func(s fakeSwitch) { s.receive(openflow.TypeHello) },
		"protocols=OpenFlow13": func(s fakeSwitch) {
			s.receive(openflow.TypeHello)
			_, _ = s.conn.Write([]byte{1, 0, 0, 8, 0, 0, 0, 0})
			s.receive(openflow.TypeError)
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			go script(fakeSwitch{t, far})
			if _, err := Open(near, nil); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%v, want %s", err, cause)
			}
			synctest.Wait()
		})
	}
}
