// Command loadgate gives real-time flows a guaranteed rate across a network
// whose core keeps no per-flow state.
package main

import "github.com/loadgate/loadgate/cli"

func main() { cli.Main() }
