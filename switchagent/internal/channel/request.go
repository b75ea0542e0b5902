package channel

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/parley-sdn/parley/switchagent/internal/openflow"
)

// exchange sends messages under one new xid, and passes each reply to handle until it returns false.
// It returns an error only if the connection has ended.
func (c *Channel) exchange(messages []openflow.Message, handle func(openflow.Message) bool) error {
	c.xid++
	for i := range messages {
		messages[i].XID = c.xid
	}
	// Sending has its own goroutine, since a switch may stop reading until its refusals have been read.
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		if err := c.write(messages...); err != nil {
			c.fail(err)
		}
	})
	deadline := time.After(timeout)
	for {
		select {
		case m := <-c.replies:
			if m.XID != c.xid {
				continue // it answers an earlier request
			}
			if more := handle(m); !more {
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
	connErr := c.exchange([]openflow.Message{request}, func(m openflow.Message) (more bool) {
		switch m.Type {
		case openflow.TypeError:
			err = openflow.ParseError(m.Body)
		case openflow.TypeMultipartReply:
			body, more, err = openflow.ParsePart(m.Body)
			parts = append(parts, body)
			size += len(m.Body)
			if size > maxReply {
				err = fmt.Errorf("a reply is longer than %d bytes", maxReply)
			}
		default:
			body = m.Body
		}
		return more && err == nil
	})
	err = cmp.Or(connErr, err)
	if err == nil && len(parts) > 1 {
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
	barrier := openflow.Message{Type: openflow.TypeBarrierRequest}
	connErr := c.exchange(append(changes, barrier), func(m openflow.Message) (more bool) {
		if m.Type == openflow.TypeError && refusal == nil {
			refusal = openflow.ParseError(m.Body)
		}
		return m.Type != openflow.TypeBarrierReply
	})
	if connErr != nil {
		return connErr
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
