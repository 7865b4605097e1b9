package tomlfile

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/units"
)

// ReadLimited reads a file that a user has named, of at most limit bytes.
func ReadLimited(path string, limit units.Size) ([]byte, error) {
	file, err := os.Open(path)
	var data []byte
	if err == nil {
		defer file.Close()
		data, err = io.ReadAll(io.LimitReader(file, int64(limit)+1))
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, &setting.Error{File: path, Problem: "cannot be read: " + pathErr.Err.Error()}
	}
	if units.Size(len(data)) > limit {
		return nil, &setting.Error{File: path, Problem: "is larger than the limit of " + limit.String() + "; is it the right file?"}
	}
	return data, err
}

// Text decodes UTF-8, or UTF-16 with a byte-order mark, as editors save them.
func Text(name string, data []byte) (string, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		text = data
	}
	line := 0
	for content := range bytes.Lines(text) {
		line++
		if !utf8.Valid(content) || bytes.IndexByte(content, 0) >= 0 {
			return "", &setting.Error{File: name, Line: line, Problem: "is not UTF-8 text; save the file as UTF-8"}
		}
	}
	return string(text), nil
}
