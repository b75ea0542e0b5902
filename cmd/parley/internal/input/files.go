// Package input reads the files that commands are given: documents, tables of
// demands, and distributions of flow sizes.
//
// Tables often come from spreadsheets, so the readers accept several separators,
// decimal commas, titles and comments. They refuse a number that could be read
// in two ways, such as 1,000, and report each problem with its file and line.
package input

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/parley-sdn/parley/document"
)

// maxFile keeps a wrong path, such as that of a device, from filling the memory.
const maxFile = 64 << 20

// Documents reads files, "-" for stdin, and the YAML and JSON files in folders.
// A file that is named twice is read once.
func Documents(paths []string, stdin io.Reader) (files []document.File, err error) {
	seen := map[string]bool{}
	for _, path := range paths {
		names, listErr := expand(path)
		err = errors.Join(err, listErr)
		for _, name := range names {
			absolute, _ := filepath.Abs(name)
			if seen[absolute] {
				continue
			}
			seen[absolute] = true
			file, readErr := File(name, stdin)
			files = append(files, file)
			err = errors.Join(err, readErr)
		}
	}
	return files, err
}

// isDocumentFile reports whether a folder's entry is a YAML or JSON file.
// Hidden files do not count, since editors and archivers leave them behind.
func isDocumentFile(entry fs.DirEntry) bool {
	if entry.IsDir() || strings.HasPrefix(entry.Name(), ".") {
		return false
	}
	extension := strings.ToLower(filepath.Ext(entry.Name()))
	return slices.Contains([]string{".yaml", ".yml", ".json"}, extension)
}

// expand returns the document files in a folder, or the path itself if it is not a folder.
func expand(path string) (names []string, err error) {
	if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() {
		return []string{path}, nil //nolint:nilerr // reading it will fail, and say why
	}
	entries, err := os.ReadDir(path)
	for _, e := range entries {
		if isDocumentFile(e) {
			names = append(names, filepath.Join(path, e.Name()))
		}
	}
	if err == nil && len(names) == 0 {
		err = fmt.Errorf("%s: the folder has no .yaml, .yml or .json files", path)
	}
	return names, err
}

// File reads one file, or stdin for "-".
func File(path string, stdin io.Reader) (file document.File, err error) {
	defer func() {
		if failure, ok := errors.AsType[*fs.PathError](err); ok {
			err = fmt.Errorf("%s: %w", file.Name, failure.Err)
		}
	}()
	source := stdin
	file.Name = "stdin"
	if path != "-" {
		file.Name = path
		f, err := os.Open(path)
		if err != nil {
			return file, err
		}
		defer f.Close()
		source = f
	}
	file.Data, err = io.ReadAll(io.LimitReader(source, maxFile+1))
	if len(file.Data) > maxFile {
		err = fmt.Errorf("%s: the file is larger than %d MiB", file.Name, maxFile>>20)
	}
	return file, err
}
