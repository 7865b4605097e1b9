//go:build !linux

package netns

import (
	"context"
	"errors"
	"fmt"

	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

var errNotLinux = fmt.Errorf("%w: they need Linux", ErrUnavailable)

// Run fails, for lack of namespaces.
func Run(context.Context, *scenario.Scenario, Options, func(result.Progress)) (*result.Result, error) {
	return nil, errNotLinux
}

// Check fails, for lack of namespaces.
func Check(string) error { return errNotLinux }

// Worker fails, for lack of namespaces.
func Worker(string) error { return errNotLinux }

// RunOn needs Linux at both ends.
func RunOn(context.Context, *scenario.Scenario, map[string]Box, Options, func(result.Progress)) (*result.Result, error) {
	return nil, errors.New("the boxes engine runs only on Linux")
}
