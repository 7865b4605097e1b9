package reproduce

import (
	"fmt"
	"strings"
)

// ingresses returns the keys that give a one-link scenario n ingresses, each with
// the classes that are returned for its host.
func ingresses(n int, classes func(i int, host string) []string) []string {
	hosts, gateways, wires := []string{"bob"}, []string{"out"}, []string{list("out", "bob")}
	var set []string
	for i := range n {
		host, gateway := fmt.Sprint("host", i), fmt.Sprint("in", i)
		if i == 0 {
			host = "alice"
		}
		hosts, gateways, wires = append(hosts, host), append(gateways, gateway), append(wires, list(host, gateway, "core"))
		set = append(set, classes(i, host)...)
	}
	return append(set, "hosts="+list(hosts...), "gateways="+list(gateways...), "wires=["+strings.Join(wires, ", ")+"]")
}

// class returns the key for a class of traffic to bob. The first of "voice" replaces the scenario's own.
func class(name string, i int, host, keys string, args ...any) string {
	return fmt.Sprintf(`traffic.%s={from = %q, to = "bob", %s}`, nth(name, i), host, fmt.Sprintf(keys, args...))
}

func nth(name string, i int) string {
	if i == 0 {
		return name
	}
	return fmt.Sprint(name, "-", i)
}

// list writes a TOML array of strings.
func list(items ...string) string { return `["` + strings.Join(items, `", "`) + `"]` }
