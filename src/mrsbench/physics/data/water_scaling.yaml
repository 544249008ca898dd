pure_water_mm: 55510
# Each list is grey matter, white matter and CSF.
water_content: [0.78, 0.65, 0.97]
tissue: [0.6, 0.4, 0.0]

# Water's relaxation: round, typical values for the human brain, by field in tesla. The nearest
# field is used. The metabolites' are in relaxation.yaml.
relaxation:
  1.5: {water_t1_ms: [1200, 650, 3500], water_t2_ms: [110, 85, 500]}
  3.0: {water_t1_ms: [1330, 830, 3800], water_t2_ms: [110, 80, 500]}
  7.0: {water_t1_ms: [2100, 1200, 4400], water_t2_ms: [50, 45, 300]}
  9.4: {water_t1_ms: [2100, 1400, 4500], water_t2_ms: [40, 35, 250]}

# Water's chemical shift rises as it cools: the slope was measured from 5 to 45 degrees C. A scanner
# centres on water, so the metabolites of a cool phantom appear lower by as much.
body_temperature_c: 37
water_ppm_per_degree: -0.01036

# In mmol/L. A brain is taken to have none of the upper values, and to reach one of the lower ones:
# they lie over twice and under half a healthy one's, and even a tumour keeps its choline.
most_in_a_brain_mm: {tNAA: 28, tCr: 18}
least_in_a_brain_mm: {tNAA: 5, tCr: 4, tCho: 0.9}
