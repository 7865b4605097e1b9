// Package ipfw runs FreeBSD's ipfw(8), and reads the rules that it lists.
package ipfw

import (
	"bytes"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
	"strings"
)

// What loadgate takes for itself. The rules come before the usual ones, of which NAT's is 50.
const (
	Set       = 29
	FirstRule = 10
	LastRule  = 49
)

// Firewall carries out commands, up to the first that fails, and returns what they print.
type Firewall func(commands ...string) (string, error)

// Run is the real Firewall.
func Run(commands ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command("/sbin/ipfw", "/dev/stdin")
	cmd.Stdin, cmd.Stderr = strings.NewReader(strings.Join(commands, "\n")+"\n"), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("ipfw: %w: %s", err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), nil
}

// Rule is one that is in effect.
type Rule struct {
	Number, Set int
	Packets     uint64
	// Words begin with its action.
	Words []string
}

// Has reports whether any of the words is in the rule.
func (r Rule) Has(words ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return slices.Contains(r.Words, word) })
}

// Rules lists them all.
func (f Firewall) Rules() ([]Rule, error) {
	text, err := f("-S show")
	return parse(text), err
}

// parse skips the rules of disabled sets, which begin with a comment.
func parse(text string) (rules []Rule) {
	for line := range strings.Lines(text) {
		words := strings.Fields(line) // its number, packets and bytes, "set" and that one's number, and the rule
		if len(words) < 6 || words[3] != "set" {
			continue
		}
		number, numberErr := strconv.Atoi(words[0])
		packets, packetsErr := strconv.ParseUint(words[1], 10, 64)
		set, setErr := strconv.Atoi(words[4])
		if numberErr == nil && packetsErr == nil && setErr == nil {
			rules = append(rules, Rule{number, set, packets, words[5:]})
		}
	}
	return rules
}

// Own returns loadgate's.
func Own(rules []Rule) []Rule {
	return slices.DeleteFunc(slices.Clone(rules), func(r Rule) bool { return r.Set != Set })
}

// Replace puts rules, each of which begins with its number, in the place of loadgate's. They take effect together.
func (f Firewall) Replace(rules []string) error {
	f.Sweep()
	commands := []string{fmt.Sprint("set disable ", Set)}
	for _, rule := range rules {
		number, body, _ := strings.Cut(rule, " ")
		commands = append(commands, fmt.Sprintf("add %s set %d %s", number, Set, body))
	}
	_, err := f(append(commands, fmt.Sprint("set enable ", Set))...)
	return err
}

// Sweep removes loadgate's rules.
func (f Firewall) Sweep() {
	_, _ = f(fmt.Sprint("delete set ", Set)) // it fails if there are none
}
