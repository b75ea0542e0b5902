package simulated

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/protobuf/proto"
)

// A stream is one gRPC call on a connection of its own, for one goroutine. Ten thousand
// of gRPC's own clients would take more of the machine than the controller does.
type stream struct {
	conn    net.Conn
	in      *bufio.Reader
	framer  *http2.Framer
	pending []byte
	unacked uint32
}

const (
	streamID, window = 1, 1 << 20
	firstWindow      = 1<<16 - 1
	prefixSize       = 5 // of a gRPC message
)

func call(conn net.Conn, method string) (*stream, error) {
	s := &stream{conn: conn, in: bufio.NewReaderSize(conn, 512)}
	s.framer = http2.NewFramer(conn, s.in)
	var headers bytes.Buffer
	encoder := hpack.NewEncoder(&headers)
	for _, field := range [][2]string{{":method", "POST"}, {":scheme", "http"}, {":path", method}, {":authority", "controller"}, {"content-type", "application/grpc"}, {"te", "trailers"}} {
		_ = encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}) // to a buffer
	}
	_, err := io.WriteString(conn, http2.ClientPreface)
	return s, errors.Join(err,
		s.framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: window}), s.framer.WriteWindowUpdate(0, window-firstWindow),
		s.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: streamID, BlockFragment: headers.Bytes(), EndHeaders: true}))
}

// send takes a message that fits into one frame, and ignores flow control.
func (s *stream) send(m proto.Message) error {
	b, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, prefixSize, 256), m)
	be.PutUint32(b[1:], uint32(len(b)-prefixSize))
	return errors.Join(err, s.framer.WriteData(streamID, false, b))
}

// receive reports false if no message has come by the deadline.
func (s *stream) receive(m proto.Message, deadline time.Time) (bool, error) {
	for len(s.pending) < prefixSize || len(s.pending) < prefixSize+int(be.Uint32(s.pending[1:])) {
		_ = s.conn.SetReadDeadline(deadline) // if it fails, so does the read
		if _, err := s.in.Peek(1); errors.Is(err, os.ErrDeadlineExceeded) {
			return false, nil
		}
		_ = s.conn.SetReadDeadline(time.Time{})
		if err := s.readFrame(); err != nil {
			return false, err
		}
	}
	end := prefixSize + int(be.Uint32(s.pending[1:]))
	err := proto.Unmarshal(s.pending[prefixSize:end], m)
	s.pending = append([]byte(nil), s.pending[end:]...)
	return true, err
}

func (s *stream) readFrame() error {
	frame, err := s.framer.ReadFrame()
	switch f := frame.(type) {
	case *http2.DataFrame:
		s.pending = append(s.pending, f.Data()...)
		s.unacked += f.Length
		if s.unacked > window/4 {
			err, s.unacked = errors.Join(s.framer.WriteWindowUpdate(0, s.unacked), s.framer.WriteWindowUpdate(streamID, s.unacked)), 0
		}
	case *http2.SettingsFrame:
		if !f.IsAck() {
			err = s.framer.WriteSettingsAck()
		}
	case *http2.PingFrame:
		err = s.framer.WritePing(true, f.Data)
	case *http2.HeadersFrame:
		if f.StreamEnded() {
			err = io.EOF
		}
	case *http2.RSTStreamFrame, *http2.GoAwayFrame:
		err = io.EOF
	}
	return err
}
