package cli

import "fmt"

type amount interface {
	~int64
	fmt.Stringer
}

// quantity is a flag that is read as the same key in a file would be.
type quantity[T amount] struct {
	value *T
	parse func(string) (T, error)
	kind  string
}

func newQuantity[T amount](value *T, kind string, parse func(string) (T, error)) quantity[T] {
	return quantity[T]{value, parse, kind}
}

func (q quantity[T]) Type() string { return q.kind }

func (q quantity[T]) Set(text string) (err error) {
	*q.value, err = q.parse(text)
	return err
}

func (q quantity[T]) String() string {
	if *q.value == 0 {
		return ""
	}
	return (*q.value).String()
}
