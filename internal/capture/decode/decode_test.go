package decode

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/loadgate/loadgate/internal/test/testenv"
	"github.com/loadgate/loadgate/rsvp"
)

// captures are other implementations' traffic, which is kept beside the project.
func captures(t testing.TB) []string {
	const dir = "../../../../shared/captures"
	_, err := os.Stat(dir)
	testenv.Require(t, "the folder of captures", err)
	paths, _ := filepath.Glob(dir + "/*.pcap")
	return paths
}

func readFile(t testing.TB, path string) []byte {
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func readAll(data []byte) (records []Record, err error) {
	err = Read(bytes.NewReader(data), func(r Record) error {
		r.Raw = bytes.Clone(r.Raw)
		records = append(records, r)
		return nil
	})
	return records, err
}

// counterparts lists, for each of tshark's fields, the objects and fields of ours that it gathers.
var counterparts = map[string]string{
	"session.ip": "SESSION.address", "session.port": "SESSION.port", "session.proto": "SESSION.protocol", "session.flags": "SESSION.flags",
	"session.tunnel_id": "SESSION.tunnel_id", "session.p2mp_id": "SESSION.p2mp_id", "session.ext_tunnel_id": "SESSION.extended_tunnel_id",
	"hop.neighbor_address_ipv4": "RSVP_HOP.address", "hop.logical_interface": "RSVP_HOP.lih", "refresh_interval": "TIME_VALUES.refresh_ms",
	"error.error_node_ipv4": "ERROR_SPEC.node", "error_flags": "ERROR_SPEC.flags", "error.error_code": "ERROR_SPEC.code", "error_value": "ERROR_SPEC.value",
	"scope.ipv4_address": "SCOPE.senders", "style.style": "STYLE.options", "confirm.receiver_address_ipv4": "RESV_CONFIRM.receiver",
	"sender.ip": "SENDER_TEMPLATE.address FILTER_SPEC.address", "sender.port": "SENDER_TEMPLATE.port FILTER_SPEC.port",
	"sender.lsp_id":                              "SENDER_TEMPLATE.lsp_id FILTER_SPEC.lsp_id",
	"template_filter.sub_group_id":               "SENDER_TEMPLATE.sub_group_id FILTER_SPEC.sub_group_id",
	"template_filter.ipv4_tunnel_sender_address": "SENDER_TEMPLATE.tunnel_sender FILTER_SPEC.tunnel_sender",
	"tspec.token_bucket_rate":                    "SENDER_TSPEC.rate", "tspec.token_bucket_size": "SENDER_TSPEC.depth", "tspec.peak_data_rate": "SENDER_TSPEC.peak",
	"flowspec.token_bucket_rate": "FLOWSPEC.rate", "flowspec.token_bucket_size": "FLOWSPEC.depth", "flowspec.peak_data_rate": "FLOWSPEC.peak",
	"flowspec.service_header": "FLOWSPEC.service",
	"minimum_policed_unit":    "SENDER_TSPEC.min_unit FLOWSPEC.min_unit", "maximum_packet_size": "SENDER_TSPEC.max_packet FLOWSPEC.max_packet",
	"adspec.float": "ADSPEC.bandwidth", "adspec.break_bit": "ADSPEC.break ADSPEC.guaranteed_break ADSPEC.controlled_load_break",
	"adspec.uint":      "ADSPEC.hops ADSPEC.latency_us ADSPEC.mtu ADSPEC.guaranteed_c_total ADSPEC.guaranteed_d_total ADSPEC.guaranteed_c_sum ADSPEC.guaranteed_d_sum",
	"message_id.epoch": "MESSAGE_ID.epoch", "message_id.message_id": "MESSAGE_ID.id", "message_id.flags": "MESSAGE_ID.ack_desired",
	"message_id_ack.epoch": "MESSAGE_ID_ACK.epoch", "message_id_ack.message_id": "MESSAGE_ID_ACK.id",
	"message_id_list.epoch": "MESSAGE_ID_LIST.epoch", "message_id_list.message_id": "MESSAGE_ID_LIST.ids",
	"label.label": "LABEL.label", "label_request.l3pid": "LABEL_REQUEST.l3pid", "s2l_sub_lsp.destination_ipv4_address": "S2L_SUB_LSP.address",
	"hello.source_instance": "HELLO.source_instance", "hello.destination_instance": "HELLO.destination_instance",
	"restart_cap.restart_time": "RESTART_CAP.restart_ms", "restart_cap.recovery_time": "RESTART_CAP.recovery_ms",
	"session_attribute.name": "SESSION_ATTRIBUTE.tunnel_name", "session_attribute.flags": "SESSION_ATTRIBUTE.flags",
	"session_attribute.setup_priority": "SESSION_ATTRIBUTE.setup_priority", "session_attribute.hold_priority": "SESSION_ATTRIBUTE.hold_priority",
	"ero_rro_subobjects.ipv4_hop": "EXPLICIT_ROUTE.hops RECORD_ROUTE.hops",
}

func (r Record) values(tsharks string) (all []string) {
	switch tsharks {
	case "msg":
		return []string{fmt.Sprint(uint8(r.Type))}
	case "flags":
		return []string{fmt.Sprint(r.Flags)}
	case "sending_ttl":
		return []string{fmt.Sprint(r.SendTTL)}
	}
	for _, o := range r.Objects {
		if tsharks == "object" {
			all = append(all, fmt.Sprint(uint8(o.Class)))
		}
		for _, f := range o.Fields {
			if slices.Contains(strings.Fields(counterparts[tsharks]), o.Name+"."+f.Name) {
				all = append(all, strings.Split(strings.NewReplacer(`"`, "", "[", "", "]", "", "/32", "").Replace(f.Value), ",")...)
			}
		}
	}
	return slices.DeleteFunc(all, func(v string) bool { return strings.HasPrefix(v, "label:") })
}

// alike allows for how tshark writes numbers: in hexadecimal, or to six digits.
func alike(ours, theirs string) bool {
	number := func(text string) (value float64, whole bool) {
		text = strings.NewReplacer("true", "1", "false", "0", "True", "1", "False", "0").Replace(text)
		if parts := strings.Split(text, "."); len(parts) == 4 {
			for _, part := range parts {
				octet, _ := strconv.Atoi(part)
				value = 256*value + float64(octet)
			}
			return value, true
		}
		if n, err := strconv.ParseUint(text, 0, 64); err == nil {
			return float64(n), true
		}
		if value, err := strconv.ParseFloat(text, 64); err == nil {
			return value, false
		}
		return math.NaN(), false
	}
	a, _ := number(ours)
	b, exact := number(theirs)
	return ours == theirs || a == b || !exact && math.Abs(a-b) <= 1e-5*b
}

func TestCapturesReadAsInTshark(t *testing.T) {
	fields, args := []string{"msg", "flags", "sending_ttl", "object"}, []string{"-Y", "rsvp && !icmp", "-T", "fields", "-e", "frame.number"}
	for name := range counterparts {
		fields = append(fields, name)
	}
	for _, name := range fields {
		args = append(args, "-e", "rsvp."+name)
	}
	messages, compared, seen := 0, 0, map[string]bool{}
	for _, path := range captures(t) {
		records, err := readAll(readFile(t, path))
		lines := slices.Collect(strings.Lines(testenv.Output(t, "tshark", append(args, "-r", path)...)))
		if err != nil || len(records) != len(lines) {
			t.Fatalf("%s: %d messages and %v; tshark has %d", path, len(records), err, len(lines))
		}
		for i, r := range records {
			cells := strings.Split(strings.TrimSuffix(lines[i], "\n"), "\t")
			for j, name := range fields {
				ours, theirs := r.values(name), strings.FieldsFunc(cells[1+j], func(c rune) bool { return c == ',' })
				if cells[0] != fmt.Sprint(r.Frame) || !slices.EqualFunc(ours, theirs, alike) {
					t.Errorf("%s, frame %d: %s is %v; tshark has %v", filepath.Base(path), r.Frame, name, ours, theirs)
				}
				compared, seen[name] = compared+len(theirs), seen[name] || len(theirs) > 0
			}
		}
		messages += len(records)
	}
	t.Logf("%d values of %d messages", compared, messages)
	for _, name := range fields {
		if !seen[name] {
			t.Errorf("no capture has %s", name)
		}
	}
}

func TestCapturesEncodeBack(t *testing.T) {
	var damaged []string
	for _, path := range captures(t) {
		records, _ := readAll(readFile(t, path))
		for _, r := range records {
			if r.Problem != "" {
				damaged = append(damaged, fmt.Sprint(filepath.Base(path), ": ", r.Name, ": ", r.Problem))
				continue
			}
			m, _ := rsvp.Parse(r.Raw)
			if again, err := m.MarshalBinary(); !bytes.Equal(again, r.Raw) {
				t.Errorf("%s, frame %d: %v\n got %x\nwant %x", filepath.Base(path), r.Frame, err, again, r.Raw)
			}
		}
	}
	if want := []string{"rsvp_cap.pcap: Hello: wrong RSVP checksum"}; !slices.Equal(damaged, want) {
		t.Errorf("damaged: %q", damaged)
	}
}

func TestDamageIsReportedAndTheRestRead(t *testing.T) {
	path := filepath.Join(filepath.Dir(captures(t)[0]), "kom-ff.pcap")
	data := readFile(t, path)
	whole, _ := readAll(data)
	data[bytes.Index(data, whole[0].Raw)+len(whole[0].Raw)-1]++
	data[bytes.Index(data, whole[4].Raw)+9] = 3 // an object's length
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	_, _ = zipper.Write(data[:len(data)-5])
	_ = zipper.Close()

	records, err := readAll(zipped.Bytes())
	if len(records) != len(whole)-1 || err == nil || !strings.Contains(err.Error(), "cut off") {
		t.Fatalf("%d of %d messages, and %v", len(records), len(whole), err)
	}
	for i, r := range records {
		if want := map[int]string{0: "wrong RSVP checksum", 4: "malformed RSVP message: SESSION (C-Type 1) has length 3"}[i]; !strings.HasPrefix(r.Problem, want) || want == "" && r.Problem != "" {
			t.Errorf("message %d: %q", i, r.Problem)
		}
	}

	converted := filepath.Join(t.TempDir(), "converted.pcapng")
	testenv.Output(t, "tshark", "-r", path, "-F", "pcapng", "-w", converted)
	if again, err := readAll(readFile(t, converted)); err != nil || fmt.Sprint(again) != fmt.Sprint(whole) {
		t.Errorf("as pcapng it reads differently: %v", err)
	}
}

// Whatever a file holds, the JSON is valid and the text has no control characters.
func FuzzRead(f *testing.F) {
	paths, _ := filepath.Glob("../../../../shared/captures/*.pcap")
	for _, path := range paths {
		data := readFile(f, path)
		f.Add(data[:min(len(data), 2000)])
	}
	f.Add([]byte("\x0a\x0d\x0d\x0a"))
	f.Fuzz(func(t *testing.T, data []byte) {
		records, _ := readAll(data)
		for _, r := range records {
			if _, err := json.Marshal(r); err != nil || strings.ContainsFunc(r.String(), func(c rune) bool { return c < ' ' && c != '\n' }) {
				t.Errorf("%v in %q", err, r)
			}
		}
	})
}
