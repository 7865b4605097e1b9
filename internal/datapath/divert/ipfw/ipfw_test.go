package ipfw

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const listing = `00011  7 9800 set 29 tee 8646 ip from any to any out recv em1 xmit em1
# DISABLED 00012 0 0 set 3 deny ip from any to any
00100 12  840 set 0 allow ip from any to any via lo0
65535  0    0 set 31 deny ip from any to any
## Dynamic rules (1 152):
00300 4 240 (299s) STATE tcp 198.18.0.1 4000 <-> 198.18.3.2 22 :default
`

func TestParse(t *testing.T) {
	rules := parse(listing)
	want := []Rule{{11, 29, 7, strings.Fields("tee 8646 ip from any to any out recv em1 xmit em1")}}
	if diff := cmp.Diff(want, Own(rules)); diff != "" || len(rules) != 3 {
		t.Errorf("%d rules: %s", len(rules), diff)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(listing)
	f.Fuzz(func(t *testing.T, text string) {
		for _, rule := range parse(text) {
			if len(rule.Words) == 0 {
				t.Errorf("rule %d has no action", rule.Number)
			}
		}
	})
}
