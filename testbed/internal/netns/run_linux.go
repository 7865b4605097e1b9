package netns

import (
	"bytes"
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"syscall"

	"github.com/loadgate/loadgate/internal/base/setting"
	"github.com/loadgate/loadgate/internal/host/stream"
	"github.com/loadgate/loadgate/testbed/internal/result"
	"github.com/loadgate/loadgate/testbed/internal/scenario"
)

// rigJob is the first message to the rig. A second, of any content, stops the run.
type rigJob struct {
	Scenario []byte
	Options
	// Trial asks only whether the kernel has what a run needs.
	Trial bool
}

// rigNews is a message from the rig. One without Progress is its last.
type rigNews struct {
	Progress    *result.Progress
	Result      *result.Result
	Failure     string
	Unavailable bool
}

// Run runs a scenario. If ctx ends first, the result is partial.
func Run(ctx context.Context, s *scenario.Scenario, options Options, progress func(result.Progress)) (*result.Result, error) {
	if err := checkReal(s); err != nil {
		return nil, err
	}
	text, err := s.Encode()
	if err != nil {
		return nil, err
	}
	if options.Dir == "" {
		options.Dir, err = os.MkdirTemp("", "loadgate")
		if err != nil {
			return nil, err
		}
		defer os.RemoveAll(options.Dir)
	}
	return do(ctx, rigJob{Scenario: text, Options: options}, progress)
}

// checkReal refuses what only the simulator can do.
func checkReal(s *scenario.Scenario) (err error) {
	for _, class := range s.Classes {
		err = cmp.Or(err, setting.Within("traffic."+class.Name, cmp.Or(
			setting.Require(class.PacketCV == 0 || class.PacketMin >= stream.MinPacket, "packet_min",
				"is %v, but a real packet needs %v for its time stamp; raise it, or use the simulator", class.PacketMin, stream.MinPacket),
			setting.Require(!class.IsTCP() || class.ECT == nil || *class.ECT == 0, "ect", "is 1, but the kernel's TCP sends ECT(0); use the simulator, or a source that uses UDP"),
			setting.Require(class.InitialWindow == 0 || class.InitialWindow == 10, "initial_window", "is %d, but the kernel's is 10; remove it, or use the simulator", class.InitialWindow),
			setting.Require(class.Window == 0, "window", "is for the simulator's TCP; remove it, or use the simulator"),
			setting.Require(cmp.Or(class.Stack, scenario.Linux) == scenario.Linux, "tcp_stack", "is %q, which only the simulator has; remove it, or use the simulator", class.Stack),
		)))
	}
	for _, name := range slices.Sorted(maps.Keys(s.Events)) {
		err = cmp.Or(err, setting.Require(!s.Events[name].Unannounced, "event."+name+".unannounced", "is for the simulator, since a daemon starts its scheme afresh; remove it, or use the simulator"))
	}
	return err
}

// Check returns an error that wraps ErrUnavailable if Run cannot work here.
func Check(program string) error {
	_, err := do(context.Background(), rigJob{Scenario: []byte(trialScenario), Options: Options{Program: program}, Trial: true}, nil)
	return err
}

func do(ctx context.Context, job rigJob, progress func(result.Progress)) (*result.Result, error) {
	var complaints bytes.Buffer
	rig, err := startRig(job.Program, &complaints)
	if err != nil {
		return nil, err
	}
	defer rig.end()
	if err := rig.to.Encode(job); err != nil {
		return nil, fmt.Errorf("start the lab: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = rig.to.Encode(true) })()
	for {
		var news rigNews
		switch err := rig.from.Decode(&news); {
		case err != nil:
			rig.end()
			return nil, fmt.Errorf("the lab died (%v): %s", rig.cmd.ProcessState, bytes.TrimSpace(complaints.Bytes()))
		case news.Progress != nil:
			progress(*news.Progress)
		case news.Unavailable:
			return nil, fmt.Errorf("%w: %s", ErrUnavailable, news.Failure)
		case news.Failure != "":
			return nil, errors.New(news.Failure)
		default:
			return news.Result, nil
		}
	}
}

func startRig(program string, stderr io.Writer) (rig *worker, err error) {
	for _, ownUser := range []bool{false, true} {
		cmd := exec.Command(program, workerArgs("rig")...)
		cmd.Stderr = stderr
		// In its own process group it does not get the terminal's Ctrl-C, and so
		// can wind up in order.
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWPID}
		if ownUser {
			cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
			cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
			cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
		}
		rig, err = newWorker(cmd)
		if err != nil {
			return nil, err
		}
		err = cmd.Start()
		if err == nil {
			return rig, nil
		}
	}
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, exec.ErrNotFound) {
		return nil, fmt.Errorf("start the lab: %w", err)
	}
	return nil, fmt.Errorf("%w (run as root, or allow unprivileged user namespaces): %w", ErrUnavailable, err)
}

// worker is a process of ours that is spoken to over its standard input and output.
type worker struct {
	cmd   *exec.Cmd
	stdin io.Closer
	to    *gob.Encoder
	from  *gob.Decoder
}

func newWorker(cmd *exec.Cmd) (*worker, error) {
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	return &worker{cmd: cmd, stdin: stdin, to: gob.NewEncoder(stdin), from: gob.NewDecoder(stdout)}, nil
}

// end may be called twice. All that the worker had to say has been read.
func (w *worker) end() {
	_ = w.stdin.Close()
	_ = w.cmd.Wait()
}

// Worker is the main function of the processes that Run starts.
func Worker(role string) error {
	in, out := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)
	switch {
	case role == "host":
		return runHost(in, out)
	case role == "box":
		return runBox(in, out)
	// Only Run makes a rig PID 1, and only there is it safe to build a network.
	case role == "rig" && os.Getpid() == 1:
		return runRig(in, out)
	}
	return errors.New("this command is for \"lab run\" to call")
}
