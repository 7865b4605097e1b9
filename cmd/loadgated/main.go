// Command loadgated is the daemons of loadgate and their tools, without the lab.
package main

import "github.com/loadgate/loadgate/internal/daemon/command"

func main() { command.Main(command.Loadgated()) }
