//go:build !linux

package netns

import (
	"context"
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
