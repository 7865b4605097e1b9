// Package cli is the loadgate command line. It is a package so that a program
// which registers its own markers with package aqm can offer every command.
package cli

import (
	"github.com/spf13/cobra"

	"github.com/loadgate/loadgate/internal/daemon/command"
	"github.com/loadgate/loadgate/testbed"
)

// Main runs the command that the program's arguments name, and exits.
func Main() {
	root := &cobra.Command{
		Use:   "loadgate",
		Short: "Guaranteed rates across a network whose core keeps no per-flow state",
		Long: `loadgate gives real-time flows a guaranteed rate. Routers in the core only mark
packets by load; gateways at the edge read the marks, and admit or refuse flows.

Start with "loadgate demo".`,
	}
	root.AddCommand(demoCommand(), labCommand(), command.Gateway(), command.Node(), command.Router(), sendCommand(), receiveCommand(),
		probeCommand(), reflectCommand(), command.Show(), command.Check(checkScenario), command.Doctor(), command.Clean(),
		decodeCommand(), command.Version(), command.Manual())
	command.Main(root)
}

// checkScenario validates every variant.
func checkScenario(path string, text []byte) (resolved []byte, warnings []string, err error) {
	s, err := testbed.Parse(path, text)
	if err != nil {
		return nil, nil, err
	}
	for _, variant := range s.Variants() {
		if _, err := s.With("variant=" + variant); err != nil {
			return nil, nil, err
		}
	}
	resolved, err = s.MarshalText()
	return resolved, s.Warnings(), err
}
