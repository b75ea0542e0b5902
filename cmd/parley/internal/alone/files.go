package alone

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/parley-sdn/parley/cmd/parley/internal/input"
	"github.com/parley-sdn/parley/document"
)

// A reading is what the files held at one moment, or why they could not be read.
type reading struct {
	files []document.File
	err   error
}

func (r reading) equal(other reading) bool {
	isSame := func(a, b document.File) bool { return a.Name == b.Name && bytes.Equal(a.Data, b.Data) }
	return fmt.Sprint(r.err) == fmt.Sprint(other.err) && slices.EqualFunc(r.files, other.files, isSame)
}

// A reader reads the same paths again and again.
type reader struct {
	paths []string
	once  reading // of standard input and pipes, which have nothing more to give
}

func newReader(paths []string, stdin io.Reader) *reader {
	r := new(reader)
	var streams []string
	for _, path := range paths {
		if isStream(path) {
			streams = append(streams, path)
		} else {
			r.paths = append(r.paths, path)
		}
	}
	r.once.files, r.once.err = input.Documents(streams, stdin)
	return r
}

func isStream(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err == nil && !info.IsDir() && !info.Mode().IsRegular()
}

func (r *reader) read() reading {
	files, err := input.Documents(r.paths, nil)
	return reading{slices.Concat(r.once.files, files), errors.Join(r.once.err, err)}
}
