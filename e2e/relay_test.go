package e2e

import (
	"bytes"
	endian "encoding/binary"
	"io"
	"net"
	"path/filepath"
	"slices"
	"sync"

	"github.com/parley-sdn/parley/lab"
)

// A plainRelay stands between a switch and the controller. It refuses masks on ports, has meters that count no
// bytes, and reports its band types as ofsoftswitch13 does. It shares no code with the controller's codec.
type plainRelay struct {
	sw, controller net.Conn
	tellsFeatures  bool // it answers a request for the features of its tables
}

// OpenFlow's message types, and its kinds of multipart message.
const (
	ofError, ofFlowMod, ofMultipartRequest, ofMultipartReply = 1, 14, 18, 19
	ofMeterStats, ofMeterFeatures, ofTableFeatures           = 9, 11, 12
)

var bigEndian = endian.BigEndian

// relayAsPlainSwitches puts a plainRelay in front of each switch of the lab.
func (r rig) relayAsPlainSwitches(tellsFeatures bool) {
	path := filepath.Join(r.Dir(), "relay.sock")
	listener, err := net.Listen("unix", path)
	must(r, err)
	r.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			sw, err := listener.Accept()
			if err != nil {
				return
			}
			controller, err := net.Dial("unix", filepath.Join(r.Dir(), "openflow.sock"))
			if err != nil {
				_ = sw.Close()
				continue
			}
			go plainRelay{sw, controller, tellsFeatures}.run()
		}
	}()
	r.run(lab.Switches, `for c in $(ovs-vsctl --bare --columns _uuid list controller); do ovs-vsctl set controller $c 'target="unix:`+path+`"'; done`)
}

func (p plainRelay) run() {
	var running sync.WaitGroup
	running.Go(func() { p.eachMessage(p.sw, p.fromSwitch) })
	p.eachMessage(p.controller, p.fromController)
	running.Wait()
}

// eachMessage ends both connections when one ends. So a failed write needs no handling.
func (p plainRelay) eachMessage(from net.Conn, handle func(message []byte)) {
	defer p.sw.Close()
	defer p.controller.Close()
	for {
		header := make([]byte, 8)
		if _, err := io.ReadFull(from, header); err != nil {
			return
		}
		message := slices.Concat(header, make([]byte, bigEndian.Uint16(header[2:])-8))
		if _, err := io.ReadFull(from, message[8:]); err != nil {
			return
		}
		handle(message)
	}
}

func (p plainRelay) fromController(message []byte) {
	refuse := func(kind, code byte) {
		_, _ = p.controller.Write(append(append([]byte{4, ofError, 0, 12}, message[4:8]...), 0, kind, 0, code))
	}
	switch {
	case message[1] == ofFlowMod && hasPortMask(message[52:48+bigEndian.Uint16(message[50:])]):
		refuse(4, 8)
	case message[1] == ofMultipartRequest && message[9] == ofTableFeatures && !p.tellsFeatures:
		refuse(1, 2)
	default:
		_, _ = p.sw.Write(message)
	}
}

// The fields for the ports of TCP, UDP and SCTP.
const firstPortField, lastPortField = 13, 18

func hasPortMask(fields []byte) bool {
	for ; len(fields) > 0; fields = fields[4+fields[3]:] {
		if number := fields[2] >> 1; fields[2]&1 != 0 && number >= firstPortField && number <= lastPortField {
			return true
		}
	}
	return false
}

func (p plainRelay) fromSwitch(message []byte) {
	if message[1] == ofMultipartReply {
		switch entries := message[16:]; message[9] {
		case ofMeterFeatures:
			bigEndian.PutUint32(entries[4:], 1)
		case ofMeterStats:
			for ; len(entries) > 0; entries = entries[bigEndian.Uint16(entries[4:]):] {
				bigEndian.PutUint64(entries[24:], 1<<64-1)
				bigEndian.PutUint64(entries[48:], 1<<64-1)
			}
		case ofTableFeatures:
			for number := byte(firstPortField); number <= lastPortField; number++ {
				copy(entries, bytes.ReplaceAll(entries, []byte{0x80, 0, number<<1 | 1, 4}, []byte{0x80, 0, number << 1, 2}))
			}
		}
	}
	_, _ = p.controller.Write(message)
}
