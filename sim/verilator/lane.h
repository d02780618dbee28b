// One Verilated lane, with the host that loads it, the ADC that feeds it and the link that takes its packets.

#pragma once

#include <cstdint>
#include <cstdio>
#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

#include "Vtop.h"
#include "verilated.h"

// The byte addresses of the control registers that have these names.
struct Controls {
  uint32_t flush, idle, send_housekeeping;
};

class Lane {
 public:
  std::string sent;  // Every byte of telemetry so far.
  bool link_open = true;
  std::function<void()> before_each_cycle;

  auto* root() { return top_.rootp; }

  Lane(VerilatedContext* context, Controls controls) : top_(context), controls_(controls) {
    top_.s_axil_awvalid = top_.s_axil_wvalid = top_.s_axil_arvalid = top_.s_axis_tvalid = top_.adc_valid = 0;
    top_.s_axil_bready = top_.s_axil_rready = top_.rst = 1;
    top_.s_axil_wstrb = 15;
    for (int i = 0; i < 16; i++) tick(top_.rst);
    top_.rst = 0;
  }

  // Reads register writes and makes them. The file has their number, then each one's address and data, as 32-bit words.
  void load(std::FILE* from) {
    uint32_t writes, word[2];
    if (std::fread(&writes, sizeof writes, 1, from) != 1) throw std::runtime_error("there is nothing to load");
    while (writes-- && std::fread(word, sizeof word, 1, from) == 1) write(word[0], word[1]);
  }

  // Gives one frame to the ADC port, paced evenly over `cycles`. With `mark`, each sample is a break in its stream.
  void convert(const std::vector<uint16_t>& frame, bool mark, double cycles) {
    for (size_t channel = 0; channel < frame.size(); channel++) {
      top_.adc_channel = channel;
      top_.adc_sample = frame[channel];
      top_.adc_break = mark;
      top_.adc_valid = 1;
      for (owed_ += cycles / frame.size(); owed_ >= 1; owed_--) {
        tick(top_.rst);
        top_.adc_valid = 0;
      }
    }
  }

  // Ends the run with a frame of breaks, which closes every window, and has the housekeeping counters sent.
  void finish(const std::vector<uint16_t>& frame, double cycles) {
    link_open = true;
    // Once the FIFOs are empty the closing frame cannot be dropped, and it carries in the count of dropped samples.
    drain();
    convert(frame, true, cycles);
    drain();
    write(controls_.send_housekeeping, 1);
    drain();
  }

 private:
  static constexpr int kPatience = 10000000;

  void write(uint32_t address, uint32_t data) {
    top_.s_axil_awaddr = address;
    top_.s_axil_wdata = data;
    top_.s_axil_awvalid = top_.s_axil_wvalid = 1;
    await(top_.s_axil_awready);
    top_.s_axil_awvalid = top_.s_axil_wvalid = 0;
    await(top_.s_axil_bvalid);
    if (top_.s_axil_bresp) throw std::runtime_error("a write was refused");
  }

  uint32_t read(uint32_t address) {
    top_.s_axil_araddr = address;
    top_.s_axil_arvalid = 1;
    await(top_.s_axil_arready);
    top_.s_axil_arvalid = 0;
    await(top_.s_axil_rvalid);
    return top_.s_axil_rdata;
  }

  void await(const CData& signal) {
    for (int cycles = 0; !tick(signal); cycles++) {
      if (cycles == kPatience) throw std::runtime_error("the bus does not answer");
    }
  }

  void drain() {
    for (int tries = 0; tries < kPatience; tries++) {
      write(controls_.flush, 1);
      if (read(controls_.idle)) return;
    }
    throw std::runtime_error("the core does not finish");
  }

  // Runs one cycle of both clocks, and returns what `signal` was at their rising edge.
  bool tick(const CData& signal) {
    if (before_each_cycle) before_each_cycle();
    top_.m_axis_tready = link_open;
    top_.clk = top_.adc_clk = 0;
    top_.eval();
    const bool high = signal;
    if (top_.m_axis_tvalid && link_open && !top_.rst) sent.push_back(top_.m_axis_tdata);
    top_.clk = top_.adc_clk = 1;
    top_.eval();
    return high;
  }

  Vtop top_;
  Controls controls_;
  double owed_ = 1e-6;  // The fraction of a cycle not yet run. It starts above 0 so that rounding loses no cycle.
};
