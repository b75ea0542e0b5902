// Package channel carries requests and replies over one OpenFlow connection.
package channel

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

const (
	// timeout is how long a switch may take to accept or to answer a request.
	timeout = 10 * time.Second
	// maxReply bounds the memory that one multipart reply may take.
	maxReply = 256 << 20
)

// Channel is an open connection. One goroutine may make requests on it.
// Any error but an openflow.Error means that it is of no more use.
type Channel struct {
	DPID uint64

	conn    net.Conn
	xid     uint32
	replies chan openflow.Message
	echoes  chan openflow.Message
	done    chan struct{}
	close   sync.Once
	err     error // why done was closed
	workers sync.WaitGroup
}

// Open takes over conn and shakes hands. onEvent is called, from another
// goroutine, for each port status and packet-in; it must not block.
func Open(conn net.Conn, onEvent func(openflow.Message)) (*Channel, error) {
	c := &Channel{conn: conn, replies: make(chan openflow.Message, 16), echoes: make(chan openflow.Message, 1), done: make(chan struct{})}
	if err := c.shakeHands(onEvent); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Channel) shakeHands(onEvent func(openflow.Message)) error {
	if err := errors.Join(c.conn.SetReadDeadline(time.Now().Add(timeout)), c.write(openflow.Hello())); err != nil {
		return err
	}
	hello, err := openflow.Read(c.conn)
	if err != nil {
		return err
	}
	if err := openflow.Negotiate(hello); err != nil {
		return errors.Join(err, c.write(openflow.Incompatible()))
	}
	if err := c.conn.SetReadDeadline(time.Time{}); err != nil {
		return err
	}
	c.workers.Go(func() { c.fail(c.receive(onEvent)) })
	c.workers.Go(func() { c.fail(c.answerEchoes()) })

	features, err := c.Request(openflow.Message{Type: openflow.TypeFeaturesRequest})
	if err != nil {
		return err
	}
	var auxiliary bool
	c.DPID, auxiliary, err = openflow.ParseFeatures(features)
	if auxiliary {
		return errors.New("auxiliary connections are not used")
	}
	return err
}

// Done is closed when the connection has ended.
func (c *Channel) Done() <-chan struct{} { return c.done }

// Err returns why the connection ended, once Done is closed.
func (c *Channel) Err() error { return c.err }

// Close ends the connection. Any goroutine may call it.
func (c *Channel) Close() {
	c.fail(net.ErrClosed)
	c.workers.Wait()
}

func (c *Channel) fail(err error) {
	c.close.Do(func() {
		c.err = err
		close(c.done)
		_ = c.conn.Close()
	})
}

func (c *Channel) receive(onEvent func(openflow.Message)) error {
	for r := bufio.NewReader(c.conn); ; {
		m, err := openflow.Read(r)
		if err != nil {
			return err
		}
		switch m.Type {
		case openflow.TypePortStatus, openflow.TypePacketIn:
			onEvent(m)
		case openflow.TypeEchoRequest:
			select { // a write could block, and reading must go on
			case c.echoes <- m:
			default:
			}
		case openflow.TypeError, openflow.TypeEchoReply, openflow.TypeFeaturesReply, openflow.TypeMultipartReply, openflow.TypeBarrierReply, openflow.TypeRoleReply:
			select {
			case c.replies <- m:
			case <-c.done:
				return nil
			}
		default:
		}
	}
}

func (c *Channel) answerEchoes() error {
	for {
		select {
		case m := <-c.echoes:
			m.Type = openflow.TypeEchoReply
			if err := c.write(m); err != nil {
				return err
			}
		case <-c.done:
			return nil
		}
	}
}

// write sends the messages in one call, which the net package keeps whole.
func (c *Channel) write(messages ...openflow.Message) error {
	size := 0
	for _, m := range messages {
		size += openflow.HeaderSize + len(m.Body)
	}
	b := make([]byte, 0, size)
	for _, m := range messages {
		b = m.Append(b)
	}
	if err := c.conn.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	_, err := c.conn.Write(b)
	return err
}

// exchange sends messages under one new xid, and passes each reply to handle until it returns false.
func (c *Channel) exchange(messages []openflow.Message, handle func(openflow.Message) bool) error {
	c.xid++
	for i := range messages {
		messages[i].XID = c.xid
	}
	// A switch may stop reading until its refusals have been read.
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		if err := c.write(messages...); err != nil {
			c.fail(err)
		}
	})
	for deadline := time.After(timeout); ; {
		select {
		case m := <-c.replies:
			if m.XID == c.xid && !handle(m) {
				return nil
			}
		case <-deadline:
			c.fail(fmt.Errorf("the switch did not answer within %v", timeout))
		case <-c.done:
			return c.err
		}
	}
}

// Request returns the body of the reply, or the entries of all parts of a multipart one.
func (c *Channel) Request(request openflow.Message) (body []byte, err error) {
	var parts [][]byte
	size := 0
	lost := c.exchange([]openflow.Message{request}, func(m openflow.Message) (more bool) {
		switch m.Type {
		case openflow.TypeError:
			err = openflow.ParseError(m.Body)
		case openflow.TypeMultipartReply:
			body, more, err = openflow.ParsePart(m.Body)
			parts, size = append(parts, body), size+len(m.Body)
			if size > maxReply {
				err = fmt.Errorf("a reply is longer than %d bytes", maxReply)
			}
		default:
			body = m.Body
		}
		return more && err == nil
	})
	if err = cmp.Or(lost, err); err == nil && len(parts) > 1 {
		body = slices.Concat(parts...)
	}
	return body, err
}

// Commit sends changes and a barrier, and waits until the switch has made them.
// It returns the first refusal; the other changes still hold.
func (c *Channel) Commit(changes []openflow.Message) (refusal error) {
	if len(changes) == 0 {
		return nil
	}
	lost := c.exchange(append(changes, openflow.Message{Type: openflow.TypeBarrierRequest}), func(m openflow.Message) bool {
		if m.Type == openflow.TypeError && refusal == nil {
			refusal = openflow.ParseError(m.Body)
		}
		return m.Type != openflow.TypeBarrierReply
	})
	if lost != nil {
		return lost
	}
	return refusal
}

// Ask makes a request and parses its reply.
func Ask[T any](c *Channel, request openflow.Message, parse func([]byte) (T, error)) (T, error) {
	body, err := c.Request(request)
	if err != nil {
		var zero T
		return zero, err
	}
	return parse(body)
}
