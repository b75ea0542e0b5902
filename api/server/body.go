package server

import (
	"cmp"
	"errors"
	"io"
	"mime"
	"net/http"

	"github.com/parley-sdn/parley/api"
	"github.com/parley-sdn/parley/document"
)

// readFiles returns the parts of a multipart form, or else the body as one file.
func readFiles(r *http.Request) (files []document.File, err error) {
	form, err := r.MultipartReader()
	if err != nil {
		file, err := readFile("request", r.Body)
		return []document.File{file}, err
	}
	for {
		part, err := form.NextPart()
		if err == io.EOF { //nolint:errorlint // a form that is cut short gives a wrapped EOF
			return files, nil
		} else if err != nil {
			return nil, badBody(err)
		}
		// Part.FileName would drop the folder, which messages should keep.
		_, disposition, _ := mime.ParseMediaType(part.Header.Get("Content-Disposition"))
		file, err := readFile(cmp.Or(disposition["filename"], part.FormName()), part)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
}

func readFile(name string, body io.Reader) (document.File, error) {
	data, err := io.ReadAll(body)
	if err != nil {
		return document.File{}, badBody(err)
	}
	return document.File{Name: name, Data: data}, nil
}

func badBody(err error) error {
	if errors.As(err, new(*http.MaxBytesError)) {
		return refuse(http.StatusRequestEntityTooLarge, "the request is larger than %d MiB; apply fewer documents at once", api.MaxBody>>20)
	}
	return refuse(http.StatusBadRequest, "cannot read the request: %v", err)
}
